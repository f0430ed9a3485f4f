//! A node's Ed25519 key, and the files that hold secrets.

use std::{
    fmt, fs,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use ratecast_wire::{NodeId, control::Voucher};
use ring::{
    rand::{SecureRandom, SystemRandom},
    signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey},
};
use serde::{Deserialize, Serialize};

/// Starts a node's key file. The digit is the format's version.
const KEY_FILE_TAG: &[u8] = b"ratecast node key 1\n";
/// Keeps a voucher from being a valid signature on anything else.
const VOUCHER_CONTEXT: &[u8] = b"ratecast voucher 1\0";

/// A key file that cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    /// It could not be read or written.
    #[error("cannot use {path}: {1}", path = .0.display())]
    Io(PathBuf, io::Error),
    /// It holds something else.
    #[error("{} is damaged or from a newer ratecast; upgrade, or remove it to get new keys", .0.display())]
    Damaged(PathBuf),
}

/// The public half of an [`Identity`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

impl PublicKey {
    /// The id of the node that holds this key.
    pub fn id(&self) -> NodeId {
        NodeId::of_key(&self.0)
    }

    /// Whether the holder of this key gave `voucher` for `node`.
    pub fn vouched_for(&self, node: &PublicKey, voucher: &Voucher) -> bool {
        let statement = [VOUCHER_CONTEXT, &node.0].concat();
        UnparsedPublicKey::new(&ED25519, self.0).verify(&statement, voucher.0.as_flattened()).is_ok()
    }
}

/// A private key.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    seed: [u8; 32],
}

impl Identity {
    /// A new key.
    pub fn generate() -> Self {
        Self { seed: random() }
    }

    /// The key in the file at `path`, which is created if it is missing.
    pub fn load_or_create(path: &Path) -> Result<Self, KeyError> {
        if let Some(identity) = read_tagged(path, KEY_FILE_TAG)? {
            return Ok(identity);
        }
        let identity = Self::generate();
        write_tagged(path, KEY_FILE_TAG, &identity)?;
        Ok(identity)
    }

    /// The public half.
    pub fn public_key(&self) -> PublicKey {
        let mut key = [0; 32];
        key.copy_from_slice(self.pair().public_key().as_ref());
        PublicKey(key)
    }

    /// Signs that `node` belongs to the swarm.
    pub fn vouch_for(&self, node: &PublicKey) -> Voucher {
        let mut halves = [[0; 32]; 2];
        let signature = self.pair().sign(&[VOUCHER_CONTEXT, &node.0].concat());
        halves.as_flattened_mut().copy_from_slice(signature.as_ref());
        Voucher(halves)
    }

    /// The key as PKCS #8 (RFC 8410, section 7).
    pub(crate) fn pkcs8(&self) -> Vec<u8> {
        [&b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20"[..], &self.seed].concat()
    }

    /// The key for QUIC's stateless resets.
    pub(crate) fn reset_key(&self) -> ring::hmac::Key {
        ring::hmac::Key::new(
            ring::hmac::HMAC_SHA256,
            &blake3::derive_key("ratecast stateless reset 1", &self.seed),
        )
    }

    fn pair(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&self.seed).expect("any 32 bytes are an Ed25519 seed")
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({})", self.public_key().id())
    }
}

/// Bytes from the system's secure generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system provides random bytes");
    bytes
}

/// Replaces the file at `path` atomically and durably with one that only its owner can read.
///
/// The bytes go to a new file with a name of its own, so nothing that lay there can lend them its mode or lead
/// them elsewhere.
pub fn write_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        return Err(io::Error::other("it is a folder, pipe or device; name a regular file"));
    }
    let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let staged = folder.join(format!(".ratecast-{:016x}.new", u64::from_le_bytes(random())));
    let mut file = fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(&staged)?;
    let written =
        file.write_all(bytes).and_then(|()| file.sync_all()).and_then(|()| fs::rename(&staged, path));
    written.inspect_err(|_| drop(fs::remove_file(&staged)))?;
    fs::File::open(folder)?.sync_all()
}

pub(crate) fn write_tagged(path: &Path, tag: &[u8], value: &impl Serialize) -> Result<(), KeyError> {
    write_private(path, &[tag, &ratecast_wire::codec::encode(value)].concat())
        .map_err(|error| KeyError::Io(path.into(), error))
}

pub(crate) fn read_tagged<T: serde::de::DeserializeOwned>(
    path: &Path,
    tag: &[u8],
) -> Result<Option<T>, KeyError> {
    match fs::read(path) {
        Ok(bytes) => {
            let value = bytes.strip_prefix(tag).and_then(|body| ratecast_wire::codec::decode(body).ok());
            value.map(Some).ok_or_else(|| KeyError::Damaged(path.into()))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(KeyError::Io(path.into(), error)),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_key_file_is_private_and_gives_the_same_key_again() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        let first = Identity::load_or_create(&path).unwrap();
        assert_eq!(Identity::load_or_create(&path).unwrap(), first);
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);

        fs::write(&path, "something else").unwrap();
        assert!(matches!(Identity::load_or_create(&path), Err(KeyError::Damaged(_))));
    }

    #[test]
    fn a_secret_takes_nothing_from_what_lies_at_or_beside_its_name() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        for name in ["public", "first", "first.new"] {
            fs::write(path(name), "mine").unwrap();
            fs::set_permissions(path(name), fs::Permissions::from_mode(0o644)).unwrap();
        }
        for name in ["second", "second.new"] {
            std::os::unix::fs::symlink("public", path(name)).unwrap();
        }
        for name in ["first", "second"] {
            write_private(&path(name), b"secret").unwrap();
            assert_eq!(fs::symlink_metadata(path(name)).unwrap().permissions().mode() & 0o777, 0o600);
            assert_eq!(fs::read(path(&format!("{name}.new"))).unwrap(), b"mine");
        }
        let _socket = std::os::unix::net::UnixListener::bind(path("socket")).unwrap();
        assert!(write_private(&path("socket"), b"secret").is_err());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 6);
    }

    #[test]
    fn a_version_1_key_file_opens() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        fs::write(&path, b"ratecast node key 1\n0123456789abcdef0123456789abcdef").unwrap();
        assert_eq!(
            Identity::load_or_create(&path).unwrap().public_key().id().to_string(),
            "a29e5454503eb084"
        );
    }

    #[test]
    fn a_voucher_holds_for_one_node_and_one_coordinator() {
        let [coordinator, node, other] = [(); 3].map(|()| Identity::generate());
        let voucher = coordinator.vouch_for(&node.public_key());
        assert!(coordinator.public_key().vouched_for(&node.public_key(), &voucher));
        assert!(!coordinator.public_key().vouched_for(&other.public_key(), &voucher));
        assert!(!other.public_key().vouched_for(&node.public_key(), &voucher));
    }
}
