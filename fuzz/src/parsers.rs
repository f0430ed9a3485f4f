//! The parsers of manifests, tickets, rates and sizes.

use std::collections::BTreeSet;

use bytes::Bytes;
use data_encoding::BASE32_NOPAD;
use ratecast_transport::{PublicKey, Role, Ticket, address::Address};
use ratecast_wire::{
    Geometry, Manifest, codec,
    control::Secret,
    manifest::{Entry, Kind, ListingBuilder, Mtime, STATE_FOLDER},
    units::{Rate, Size},
};

use crate::Target;

/// Whatever decodes has paths that are distinct, stay inside the output folder and lead through folders only.
pub const MANIFEST: Target = Target { check: check_manifest, seeds: manifest_seeds };
/// The input is read as a ticket, as an address, and as the body of a ticket whose checksum is right.
pub const TICKET: Target = Target { check: check_ticket, seeds: ticket_seeds };
/// Whatever reads as a rate or a size prints as text that reads the same.
pub const RATE: Target = Target { check: check_rate, seeds: rate_seeds };

fn check_manifest(input: &[u8]) -> bool {
    let Ok(manifest) = Manifest::decode(Bytes::copy_from_slice(input)) else { return false };
    let (listing, geometry) = (manifest.listing(), manifest.geometry());
    assert_ne!(manifest.name(), STATE_FOLDER.as_bytes());
    let (mut paths, mut folders) = (BTreeSet::new(), BTreeSet::new());
    for (number, entry) in listing.entries() {
        assert!(
            !matches!(entry.name, b"" | b"." | b"..") && !entry.name.iter().any(|byte| b"/\0".contains(byte))
        );
        let path = listing.path(number);
        assert!(path.len() <= Manifest::MAX_PATH_LEN && paths.insert(path.clone()));
        if let Some(slash) = path.iter().rposition(|&byte| byte == b'/') {
            assert!(folders.contains(&path[..slash]));
        }
        if entry.kind == Kind::Folder {
            folders.insert(path);
        }
    }
    for block in 0..geometry.blocks() {
        let len: usize = listing.pieces(geometry.block_range(block)).map(|piece| piece.len).sum();
        assert_eq!(len, geometry.block_len(block));
    }
    true
}

fn manifest_seeds() -> Vec<Vec<u8>> {
    let geometry = Geometry::new(40, 8, 2).expect("it is within the limits");
    let mut tree = ListingBuilder::default();
    let entries = [
        (0, "root", Kind::Folder),
        (1, "a", Kind::File { size: 25 }),
        (1, "b", Kind::Folder),
        (2, ".x", Kind::File { size: 15 }),
        (2, "y", Kind::Symlink { target: b"../.." }),
        (1, "c", Kind::File { size: 0 }),
    ];
    for (depth, name, kind) in entries {
        let entry = Entry { depth, name: name.as_bytes(), kind, mode: 0o755, mtime: Mtime::default() };
        tree.push(&entry).expect("the entries are in order");
    }
    let tree = tree.finish().and_then(|listing| Manifest::new(listing, geometry, [0; 6], &[[7; 32]; 3]));
    let manifests = [tree, Manifest::of_bytes(b".ratecasu", &[1; 40], geometry)];
    manifests.map(|manifest| manifest.expect("the seed is sound").encoded().to_vec()).into()
}

fn check_ticket(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let address = text.parse::<Address>().inspect(|address| {
        assert_eq!(address.to_string().parse().as_ref(), Ok(address));
    });
    let sealed = BASE32_NOPAD.encode(&[input, &blake3::hash(input).as_bytes()[..3]].concat());
    let mut any = address.is_ok();
    for ticket in [text.parse::<Ticket>(), format!("rc1{sealed}").parse()].into_iter().flatten() {
        assert_eq!(ticket.to_string().parse().as_ref(), Ok(&ticket));
        assert!(ticket.addresses.iter().all(|address| !address.to_string().contains(char::is_control)));
        any = true;
    }
    any
}

fn ticket_seeds() -> Vec<Vec<u8>> {
    let texts = ["192.0.2.7:7400", "[2001:db8::7]:7400", "files.example", ":7400"];
    let addresses = texts.iter().flat_map(|text| text.parse()).collect();
    let ticket =
        Ticket { coordinator: PublicKey([1; 32]), role: Role::Plain, secret: Secret([2; 16]), addresses };
    [codec::encode(&ticket), ticket.to_string().into()].into_iter().chain(texts.map(Vec::from)).collect()
}

fn check_rate(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let rate = text.parse::<Rate>().map(|rate| assert_eq!(rate.to_string().parse().ok(), Some(rate)));
    let size = text.parse::<Size>().map(|size| assert_eq!(size.to_string().parse().ok(), Some(size)));
    let errors = [rate.err(), size.err()];
    assert!(errors.iter().flatten().all(|error| !error.to_string().contains(char::is_control)));
    errors.iter().any(Option::is_none)
}

fn rate_seeds() -> Vec<Vec<u8>> {
    ["100mbit", "100 Mbps", "1gbit", "12.5MB/s", "10MiB/s", "0", "48MB", "1.5 TiB", "18446744073709551615"]
        .map(Vec::from)
        .into()
}
