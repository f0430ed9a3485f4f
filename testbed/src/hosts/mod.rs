//! Where the nodes of a scenario run. Host 0 has the source, and host i has peer i - 1.

mod docker;
mod links;
mod namespaces;

use std::{
    ffi::OsString,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    process::Command,
};

pub use links::Links;

use crate::{
    Observer,
    error::{Error, Result},
    process::Process,
    scenario::Scenario,
    tool::{self, Undo},
};

/// What the hosts are made of.
#[derive(Debug, Clone)]
pub enum Backend {
    /// Plain processes on loopback. Only the nodes' own caps limit them, and no privilege is needed.
    Loopback,
    /// Network namespaces on a bridge that leads nowhere else.
    Namespaces(Links),
    /// Containers on an internal network. Without an image, one is made from the binary for the run.
    Docker(Links, Option<String>),
}

impl Backend {
    fn links(&self) -> Option<&Links> {
        match self {
            Self::Loopback => None,
            Self::Namespaces(links) | Self::Docker(links, _) => Some(links),
        }
    }

    /// Refuses a scenario that these hosts cannot carry.
    pub(crate) fn check(&self, scenario: &Scenario) -> Result<()> {
        let mute = scenario.peers.iter().find(|peer| peer.up.is_some_and(|up| up.bits_per_second() == 0));
        match mute.filter(|_| self.links().is_some()) {
            Some(peer) => Err(Error::Unsuitable(format!(
                "{:?} has an uplink of 0, and a shaped link must carry acknowledgements; give it 1mbit or so",
                peer.name
            ))),
            None => Ok(()),
        }
    }

    /// What this machine lacks to make these hosts.
    pub(crate) fn missing(&self) -> Vec<String> {
        let Some(links) = self.links() else { return Vec::new() };
        if !cfg!(target_os = "linux") {
            return vec!["shaped links need Linux; `ratecast demo` runs anywhere".into()];
        }
        let mut missing = Vec::new();
        if !rustix::process::geteuid().is_root() {
            missing.push("shaping links needs root, so use sudo (`ratecast demo` needs no root)".into());
        }
        let tools = [("ip", "iproute2"), ("tc", "iproute2")];
        for (program, package) in tools.into_iter().chain((links.loss > 0.0).then_some(("nft", "nftables"))) {
            if !tool::is_installed(program) {
                missing.push(format!("`{program}` is not on the PATH: install {package}"));
            }
        }
        if let Self::Docker(_, image) = self {
            missing.extend(docker::missing(image.as_deref()));
        }
        missing
    }
}

/// The hosts of one scenario. Dropping them removes all that was made for them.
pub(crate) struct Hosts {
    binary: PathBuf,
    hosts: Vec<Host>,
    undo: Undo,
}

struct Host {
    address: Ipv4Addr,
    namespace: Option<String>,
    container: Option<docker::Container>,
}

impl Hosts {
    /// Makes the hosts, all of which see `folder`.
    pub(crate) fn new(
        backend: &Backend,
        scenario: &Scenario,
        binary: PathBuf,
        folder: &Path,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let mut hosts = Self { binary, hosts: Vec::new(), undo: Undo::default() };
        let tag = format!("ratecast-{}-{:04x}", std::process::id(), fastrand::u16(..));
        let rates = links::rates(scenario);
        match backend {
            Backend::Loopback => hosts.hosts.resize_with(rates.len(), || Host {
                address: Ipv4Addr::LOCALHOST,
                namespace: None,
                container: None,
            }),
            Backend::Namespaces(links) => namespaces::build(&mut hosts, &tag, links, &rates, observer)?,
            Backend::Docker(links, image) => {
                let image = image.clone().map_or_else(|| docker::make_image(&mut hosts, &tag, folder), Ok)?;
                docker::build(
                    &mut hosts,
                    &docker::Site { tag: &tag, image: &image, folder },
                    links,
                    &rates,
                    observer,
                )?;
            }
        }
        Ok(hosts)
    }

    pub(crate) fn address(&self, host: usize) -> Ipv4Addr {
        self.hosts[host].address
    }

    /// Whether each host has an interface of its own.
    pub(crate) fn are_separate(&self) -> bool {
        self.hosts.iter().all(|host| host.namespace.is_some())
    }

    /// A command for a program of this machine, on a host's network.
    pub(crate) fn command(&self, host: usize, program: &Path) -> Command {
        let Some(namespace) = &self.hosts[host].namespace else { return tool::command(program) };
        let mut command = tool::words(&format!("ip netns exec {namespace}"));
        command.arg(program);
        command
    }

    /// Starts ratecast on a host. Its own `cache` keeps a run from gaining by an earlier one.
    pub(crate) fn ratecast(
        &self,
        host: usize,
        args: &[OsString],
        cache: &Path,
        label: String,
        log: PathBuf,
    ) -> Result<Process> {
        if let Some(container) = &self.hosts[host].container {
            return container.ratecast(args, cache, label, log);
        }
        let mut command = self.command(host, &self.binary);
        command.args(args).env("XDG_CACHE_HOME", cache);
        Process::start(command, label, log)
    }
}
