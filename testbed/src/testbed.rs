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
    /// The ratecast executable.
    pub binary: PathBuf,
    /// Folders that could hold the copies. The first with enough room is used.
    pub places: Vec<PathBuf>,
}

/// Hosts on which contenders run one after another. Dropping it removes all that it made.
pub struct Testbed {
    pub(crate) scenario: Scenario,
    pub(crate) payload: Payload,
    // Containers mount the folder, so they are dropped first.
    pub(crate) hosts: Hosts,
    pub(crate) folder: Scratch,
}

impl Testbed {
    /// Makes the hosts and the payload. It first names all that the machine lacks to run `contenders`.
    pub fn new(setup: Setup, contenders: &[Contender], observer: &dyn Observer) -> Result<Self> {
        let Setup { scenario, backend, payload, binary, places } = setup;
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
            if let Contender::Baseline(baseline, python) = contender {
                if bytes == 0 {
                    return Err(Error::Unsuitable("a baseline needs a size above 0".into()));
                }
                missing.extend(baseline.missing(python));
            }
        }
        if !missing.is_empty() {
            return Err(Error::Missing(missing));
        }

        let place = choose_place(&places, bytes.saturating_mul(peers as u64 + u64::from(payload.is_none())))?;
        if let Some(payload) = payload.as_ref().filter(|payload| place.starts_with(&payload.path)) {
            return Err(Error::Unsuitable(format!(
                "the copies would be made inside {:?}; set TMPDIR to a folder outside it",
                payload.path
            )));
        }
        let folder = Scratch::new(&place)?;
        let payload = match payload {
            Some(payload) => payload,
            None => Payload::generate(folder.0.join("payload.bin"), bytes, observer)?,
        };
        let hosts = Hosts::new(&backend, &scenario, binary, &folder.0, observer)?;
        Ok(Self { scenario, payload, hosts, folder })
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
