//! Sets up a scenario's hosts and payload, after checking that this machine can hold them.

use std::path::{Path, PathBuf};

use ratecast_proto::units::Size;

use crate::{
    Backend, Contender, Observer, Payload,
    error::{Context, Error, Result},
    files::{self, Scratch},
    hosts::Hosts,
    scenario::Scenario,
};

/// Each peer is a process, and a Linux bridge has 1,023 ports.
const MAX_PEERS: usize = 1000;

/// What a [`Testbed`] is made from.
#[derive(Debug, Clone)]
pub struct Setup {
    /// The hosts and their rates.
    pub scenario: Scenario,
    /// What the hosts are made of.
    pub backend: Backend,
    /// What to distribute. `None` is a random file of the scenario's size.
    pub payload: Option<Payload>,
    /// What each peer with weight holds under the payload's name when a run starts.
    pub older: Option<Payload>,
    /// The ratecast executable.
    pub binary: PathBuf,
    /// Folders that could hold the copies. The first with enough room is used.
    pub places: Vec<PathBuf>,
}

/// Hosts on which contenders run one after another. Dropping it removes all that it made.
pub struct Testbed {
    pub(crate) scenario: Scenario,
    pub(crate) payload: Payload,
    pub(crate) older: Option<Payload>,
    // Containers mount the folder, so they are dropped first.
    pub(crate) hosts: Hosts,
    pub(crate) folder: Scratch,
}

impl Testbed {
    /// Makes the hosts and the payload. It first names all that the machine lacks to run `contenders`.
    pub fn new(setup: Setup, contenders: &[Contender], observer: &dyn Observer) -> Result<Self> {
        let Setup { scenario, backend, payload, older, binary, places } = setup;
        let peers = scenario.peers.len();
        if peers > MAX_PEERS {
            return Err(Error::Unsuitable(format!(
                "one machine runs at most {MAX_PEERS} peers, and the scenario has {peers}"
            )));
        }
        backend.check(&scenario)?;
        let bytes = payload.as_ref().map_or(scenario.size, Payload::size).bytes();
        let mut missing = backend.missing();
        for contender in contenders {
            if let Contender::Baseline { baseline, python, .. } = contender {
                if bytes == 0 {
                    return Err(Error::Unsuitable("a baseline needs a size above 0".into()));
                }
                if !baseline.syncs_trees() && payload.as_ref().is_some_and(|payload| payload.path.is_dir()) {
                    return Err(Error::Unsuitable(format!(
                        "the {baseline} baseline sends one file, and not a folder"
                    )));
                }
                missing.extend(baseline.missing(python));
            }
        }
        if older
            .as_ref()
            .is_some_and(|older| older.path.is_dir() != payload.as_ref().is_some_and(|new| new.path.is_dir()))
        {
            return Err(Error::Unsuitable(
                "the older version and the new one must both be files or both be folders".into(),
            ));
        }
        if !missing.is_empty() {
            return Err(Error::Missing(missing));
        }

        // Containers see only the testbed's own folder, so they need the payload in it.
        let is_copied = payload.is_none() || matches!(backend, Backend::Docker(..));
        let per_peer = bytes.saturating_add(older.as_ref().map_or(0, |older| older.size().bytes()));
        let needed = per_peer.saturating_mul(peers as u64).saturating_add(if is_copied { bytes } else { 0 });
        let place = choose_place(&places, needed)?;
        if let Some(payload) = payload.iter().chain(&older).find(|payload| place.starts_with(&payload.path)) {
            return Err(Error::Unsuitable(format!(
                "the copies would be made inside {:?}; set TMPDIR to a folder outside it",
                payload.path
            )));
        }
        let folder = Scratch::new(&place)?;
        let payload = match payload {
            Some(payload) if is_copied => {
                let holder = folder.0.join("payload");
                std::fs::create_dir(&holder).cannot("create", &holder)?;
                payload.copy_to(holder.join(payload.name()))?
            }
            Some(payload) => payload,
            None => Payload::generate(folder.0.join("payload.bin"), bytes, observer)?,
        };
        let hosts = Hosts::new(&backend, &scenario, binary, &folder.0, observer)?;
        Ok(Self { scenario, payload, older, hosts, folder })
    }
}

fn choose_place(places: &[PathBuf], needed: u64) -> Result<PathBuf> {
    let examine = |place: &Path| {
        let free = files::free_bytes(place).cannot("put the copies in", place)?;
        if free < needed {
            let [needed, free] = [needed, free].map(Size::from_bytes);
            return Err(Error::Failed(format!(
                "the copies need {needed:.1}, and {place:?} has {free:.1} free; set TMPDIR to a roomier folder"
            )));
        }
        place.canonicalize().cannot("put the copies in", place)
    };
    let none = Err(Error::Unsuitable("no folder was given for the copies".into()));
    places.iter().fold(none, |chosen, place| chosen.or_else(|_| examine(place)))
}
