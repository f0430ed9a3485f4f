//! What lets a `send` with no ticket carry on when it is run again: its keys, its port, and who its receivers were.
//!
//! They live in a [`PrivateFolder`] that is named after the paths being sent. It holds the coordinator's key file, whose
//! one address is the bound one, and an empty file `ID.joined` or `ID.done` for each receiver.

use std::{
    collections::BTreeSet,
    env, fs, io,
    net::SocketAddr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    time::Duration,
};

use ratecast_transport::{Authority, address::Address};

use crate::{flags, private_folder::PrivateFolder, receive::LONGEST_PATIENCE};

const KIND: &str = "send";
const KEYS: &str = "keys";
/// How long the keys of an interrupted `send` are good for.
const LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// The folder of one `send`.
pub(super) struct Resume {
    folder: PrivateFolder,
    /// The receivers of earlier runs that have not joined this one.
    missing: BTreeSet<String>,
    served_earlier: usize,
    done: BTreeSet<String>,
}

impl Resume {
    /// Fails if the same `send` is running already, or if there is nowhere private to write.
    pub(super) fn open(paths: &[PathBuf], name: Option<&[u8]>) -> io::Result<Self> {
        let folder = PrivateFolder::name(KIND, &fingerprint(paths, name));
        let hold_in = |parent: PathBuf| {
            PrivateFolder::sweep(&parent, KIND, LIFETIME);
            PrivateFolder::hold(parent.join(&folder))
        };
        let folder = match state_home().map(hold_in) {
            Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(io::Error::other("the same send is running already"))
            }
            Some(Ok(folder)) => Ok(folder),
            _ => hold_in(env::temp_dir()),
        }?;
        let marked = |mark: &str| -> BTreeSet<String> {
            let entries = fs::read_dir(folder.path()).into_iter().flatten().flatten();
            entries.filter_map(|entry| Some(entry.file_name().to_str()?.strip_suffix(mark)?.into())).collect()
        };
        let (mut missing, mut done) = (marked(".joined"), marked(".done"));
        // By now those receivers have given up, and the ones that come may be others.
        if folder.age() > LONGEST_PATIENCE {
            for (ids, mark) in [(&mut missing, "joined"), (&mut done, "done")] {
                for id in std::mem::take(ids) {
                    let _ = fs::remove_file(folder.path().join(format!("{id}.{mark}")));
                }
            }
        }
        Ok(Self { missing, served_earlier: done.len(), done, folder })
    }

    pub(super) fn path(&self) -> &Path {
        self.folder.path()
    }

    /// The keys of the interrupted run, and the port that it had.
    pub(super) fn earlier(&self) -> Option<(Authority, u16)> {
        let authority = Authority::load(&self.folder.path().join(KEYS)).ok()??;
        let Some(&Address::Ip(bound)) = authority.addresses.first() else { return None };
        Some((authority, bound.port()))
    }

    /// Writes the keys. Without them there is nothing to resume, and the folder goes.
    pub(super) fn keep(self, mut authority: Authority, bound: SocketAddr) -> Option<Self> {
        authority.addresses = vec![Address::Ip(bound)];
        let Err(error) = authority.save(&self.folder.path().join(KEYS)) else { return Some(self) };
        tracing::warn!("this send cannot be resumed with the same ticket: {error}");
        self.finish();
        None
    }

    /// How many receivers have their copy from an earlier run, and so may never call again.
    pub(super) fn served_earlier(&self) -> usize {
        self.served_earlier
    }

    /// Whether a receiver of an earlier run has not come back yet.
    pub(super) fn misses_anyone(&self) -> bool {
        !self.missing.is_empty()
    }

    pub(super) fn note_joined(&mut self, id: &str) {
        self.missing.remove(id);
        self.mark(id, "joined");
    }

    pub(super) fn note_done(&mut self, id: &str) {
        if self.done.insert(id.into()) {
            self.mark(id, "done");
        }
    }

    /// Records that the `send` was alive until now.
    pub(super) fn touch(&self) {
        self.folder.touch();
    }

    /// Ends the keys.
    pub(super) fn finish(self) {
        self.folder.remove();
    }

    /// A mark that is lost only makes the next run wait for one receiver more or less.
    fn mark(&self, id: &str, mark: &str) {
        let _ = fs::write(self.folder.path().join(format!("{id}.{mark}")), "");
    }
}

/// The folder that the XDG Base Directory Specification gives for this program's state.
fn state_home() -> Option<PathBuf> {
    let absolute = |variable| env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    let home = || absolute("HOME").filter(|home| home.is_dir()).map(|home| home.join(".local/state"));
    Some(absolute("XDG_STATE_HOME").or_else(home)?.join("ratecast"))
}

/// Tells one `send` from another. The host name is in it because machines may share a home folder.
fn fingerprint(paths: &[PathBuf], name: Option<&[u8]>) -> [u8; 16] {
    let real = |path: &PathBuf| match path.canonicalize() {
        Ok(real) if path != Path::new("-") => real,
        _ => env::current_dir().unwrap_or_default().join(path),
    };
    let mut hasher = blake3::Hasher::new();
    hasher.update(flags::host_name().as_bytes()).update(b"\0").update(name.unwrap_or_default());
    for path in paths.iter().map(real).collect::<BTreeSet<_>>() {
        hasher.update(b"\0").update(path.as_os_str().as_bytes());
    }
    std::array::from_fn(|at| hasher.finalize().as_bytes()[at])
}
