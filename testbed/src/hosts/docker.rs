//! Hosts as containers on an internal network.
//!
//! The image needs nothing but ratecast. Links are shaped from outside, through each container's network
//! namespace, so the daemon must run on this machine.

use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use serde_json::Value;

use super::{
    Host, Hosts, Links,
    links::{Port, Rates},
};
use crate::{
    Observer,
    error::{Context, Error, Result},
    process::{PATIENCE, Process},
    tool,
};

/// A container lives as long as its first process. This one waits for a ticket that never comes.
const IDLE: [&str; 3] = ["status", "--ticket-file", "/dev/stdin"];

/// What the containers of one testbed share.
pub(super) struct Site<'a> {
    pub(super) tag: &'a str,
    pub(super) image: &'a str,
    pub(super) folder: &'a Path,
}

/// A running container. Its network namespace has the same name.
pub(super) struct Container(String);

pub(super) fn missing(image: Option<&str>) -> Option<String> {
    if !tool::is_installed("docker") {
        return Some(
            "`docker` is not on the PATH: install Docker Engine, or use --backend namespaces".into(),
        );
    }
    if let Err(error) = tool::run("docker version") {
        return Some(format!("Docker does not answer, so start it or use --backend namespaces: {error}"));
    }
    let image = image?;
    let absent = tool::output(tool::words("docker image inspect --").arg(image)).is_err();
    absent.then(|| format!("Docker has no image {image:?}: build it with packaging/build-image"))
}

/// Makes an image of the binary and the shared libraries that it loads, and returns its name.
pub(super) fn make_image(hosts: &mut Hosts, tag: &str, folder: &Path) -> Result<String> {
    let (root, archive) = (folder.join("image"), folder.join("image.tar"));
    // `ldd` fails on a static binary, which needs no libraries.
    let listing = tool::output(tool::command("ldd").arg(&hosts.binary)).unwrap_or_default();
    let libraries = listing.split_whitespace().filter(|word| word.starts_with('/'));
    let files = libraries.map(|library| (Path::new(library), library));
    for (file, place) in files.chain([(hosts.binary.as_path(), "/usr/local/bin/ratecast")]) {
        let place = root.join(place.trim_start_matches('/'));
        fs::create_dir_all(place.parent().unwrap_or(&root)).cannot("create", &root)?;
        fs::copy(file, place).cannot("copy", file)?;
    }
    tool::output(tool::words("tar -cf").arg(&archive).arg("-C").arg(&root).arg("."))?;
    tool::output(tool::words("docker import").arg(&archive).arg(tag))?;
    hosts.undo.push(format!("docker image rm {tag}"));
    Ok(tag.into())
}

pub(super) fn build(
    hosts: &mut Hosts,
    site: &Site<'_>,
    links: &Links,
    rates: &[Rates],
    observer: &dyn Observer,
) -> Result<()> {
    let (tag, mtu) = (site.tag, links.mtu);
    tool::run(&format!("docker network create --internal --opt com.docker.network.driver.mtu={mtu} {tag}"))?;
    hosts.undo.push(format!("docker network rm {tag}"));
    let volume = [site.folder.as_os_str(); 2].join(":".as_ref());
    for (index, rates) in rates.iter().enumerate() {
        crate::proceed(observer)?;
        let name = format!("{tag}-{index}");
        let mut create = tool::words(&format!(
            "docker create --name {name} --network {tag} --pull never --interactive --user 0 --entrypoint ratecast"
        ));
        tool::output(create.arg("--volume").arg(&volume).arg(site.image).args(IDLE))?;
        hosts.undo.push(format!("docker rm --force --volumes {name}"));
        tool::run(&format!("docker start {name}"))?;

        let facts = json(&format!("docker container inspect {name}"))?;
        let address = facts[0]["NetworkSettings"]["Networks"][tag]["IPAddress"].as_str();
        let address = address.and_then(|address| address.parse().ok()).ok_or_else(|| {
            Error::Failed(format!("the image {:?} does not stay up: it must hold ratecast", site.image))
        })?;
        tool::run(&format!("ip netns attach {name} {}", facts[0]["State"]["Pid"]))?;
        hosts.undo.push(format!("ip netns delete {name}"));
        links.shape(&name, Port { namespace: None, device: &port_of(&name)? }, rates)?;
        hosts.hosts.push(Host { address, namespace: Some(name.clone()), container: Some(Container(name)) });
    }
    Ok(())
}

/// The device at the other end of a container's `eth0`.
fn port_of(namespace: &str) -> Result<String> {
    let inside = json(&format!("ip -json -n {namespace} link show dev eth0"))?;
    let outside = json("ip -json link show type veth")?;
    let port =
        outside.as_array().into_iter().flatten().find(|port| port["ifindex"] == inside[0]["link_index"]);
    port.and_then(|port| port["ifname"].as_str()).map(String::from).ok_or_else(|| {
        Error::Failed("cannot find a container's link: Docker must run on this machine, as root".into())
    })
}

fn json(line: &str) -> Result<Value> {
    serde_json::from_str(&tool::run(line)?)
        .map_err(|error| Error::Failed(format!("cannot read the output of `{line}`: {error}")))
}

impl Container {
    /// Returns once the program runs, so that Docker's delay in starting it is on nobody's clock.
    pub(super) fn ratecast(
        &self,
        args: &[OsString],
        cache: &Path,
        label: String,
        log: PathBuf,
    ) -> Result<Process> {
        let earlier = self.ratecasts()?;
        let mut command =
            tool::words(&format!("docker exec --interactive --env XDG_CACHE_HOME {} ratecast", self.0));
        command.args(args).env("XDG_CACHE_HOME", cache);
        let mut process = Process::start(command, label, log)?;
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            if let Some(pid) = self.ratecasts()?.into_iter().find(|pid| !earlier.contains(pid)) {
                process.stands_for(pid);
                return Ok(process);
            }
            process.pause(Duration::from_millis(20))?;
        }
        Err(Error::Failed(format!("Docker started nothing in {} within {PATIENCE:?}", self.0)))
    }

    /// The ratecast processes in it, by their numbers outside.
    fn ratecasts(&self) -> Result<Vec<u32>> {
        let pids = tool::run(&format!("ip netns pids {}", self.0))?;
        let is_ratecast = |pid: &u32| {
            fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name == "ratecast\n")
        };
        Ok(pids.lines().filter_map(|pid| pid.parse().ok()).filter(is_ratecast).collect())
    }
}
