//! This machine's addresses, in the order in which another machine is likely to reach them.

use std::{
    fs,
    net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6},
    path::Path,
};

use ratecast_wire::control::MAX_ADDRESSES;

/// The most addresses that a node lists. It keeps a ticket short enough to paste.
const MAX_LISTED: usize = MAX_ADDRESSES / 2;
/// How container and virtual-machine tools name the networks that they make inside one machine.
const GUEST_NETWORKS: [&str; 12] =
    ["docker", "br-", "veth", "virbr", "vmnet", "vboxnet", "podman", "cni", "cali", "flannel", "lxc", "lxd"];

/// One address of one interface.
#[derive(Debug, Clone)]
struct Local {
    ip: IpAddr,
    /// The interface's index, which is the scope of a link-local address.
    interface: u32,
    is_up: bool,
    reach: Reach,
}

/// How likely an interface is to lead to other machines, the likeliest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    DefaultRoute,
    Ordinary,
    Bridge,
    Guests,
    /// A member of a bridge or a bond, whose traffic goes to that.
    Port,
}

/// Where other machines may reach a socket bound to `bound`. Loopback is listed only if there is nothing else.
pub fn reachable_at(bound: SocketAddr) -> Vec<SocketAddr> {
    let mut addresses = all_of(bound);
    addresses.truncate(MAX_LISTED);
    addresses
}

/// Like [`reachable_at`], with a warning if addresses had to be left out.
pub fn for_ticket(bound: SocketAddr) -> Vec<SocketAddr> {
    let mut addresses = all_of(bound);
    if addresses.len() > MAX_LISTED {
        let left_out: Vec<_> =
            addresses.drain(MAX_LISTED..).map(|address| address.ip().to_string()).collect();
        tracing::warn!(
            "a ticket holds this machine's {MAX_LISTED} likeliest addresses, which leaves out {}; if peers need \
             one of those, name it with --advertise",
            left_out.join(", ")
        );
    }
    addresses
}

/// The ways to dial `address`: itself, or one for each interface if it is link-local and names none.
///
/// An interface's index means nothing on another machine, so tickets and plans carry none.
pub(crate) fn routes_to(address: SocketAddr) -> Vec<SocketAddr> {
    let Some(unscoped) = lacking_scope(address) else { return vec![address] };
    let mut links = locals();
    links.retain(|local| is_link_local(local.ip) && local.reach != Reach::Port);
    links.sort_by_key(|local| (!local.is_up, local.reach, local.interface));
    links.dedup_by_key(|local| local.interface);
    links.iter().take(MAX_LISTED).map(|local| scoped(unscoped, local)).collect()
}

/// `address`, with the interface that has it if it is link-local, since binding it needs that.
pub fn bindable(address: SocketAddr) -> SocketAddr {
    let find = |unscoped| Some(scoped(unscoped, locals().iter().find(|local| local.ip == address.ip())?));
    lacking_scope(address).and_then(find).unwrap_or(address)
}

/// The index of the interface called `name`, if it has an address.
pub(crate) fn index_of(name: &str) -> Option<u32> {
    if_addrs::get_if_addrs().ok()?.into_iter().find(|interface| interface.name == name)?.index
}

fn lacking_scope(address: SocketAddr) -> Option<SocketAddrV6> {
    match address {
        SocketAddr::V6(v6) if is_link_local(address.ip()) && v6.scope_id() == 0 => Some(v6),
        _ => None,
    }
}

fn scoped(mut address: SocketAddrV6, local: &Local) -> SocketAddr {
    address.set_scope_id(local.interface);
    address.into()
}

fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}

fn all_of(bound: SocketAddr) -> Vec<SocketAddr> {
    if !bound.ip().is_unspecified() {
        return vec![bound];
    }
    let mut locals = locals();
    locals.retain(|local| bound.is_ipv6() || local.ip.is_ipv4());
    rank(&locals).into_iter().map(|ip| SocketAddr::new(ip, bound.port())).collect()
}

fn rank(locals: &[Local]) -> Vec<IpAddr> {
    // Every interface has a link-local address. It is worth listing only where there is no other.
    let is_useful = |local: &&Local| {
        let has_other =
            || locals.iter().any(|other| other.interface == local.interface && !is_link_local(other.ip));
        !is_link_local(local.ip) || (local.reach < Reach::Guests && !has_other())
    };
    let mut useful: Vec<&Local> = locals.iter().filter(is_useful).collect();
    if useful.iter().any(|local| local.is_up) {
        useful.retain(|local| local.is_up);
    }
    // An interface's further addresses of one family, such as IPv6's temporary ones, reach nobody new.
    let is_further = |at: usize| {
        let kind = |local: &Local| (local.interface, local.ip.is_ipv6());
        useful[..at].iter().any(|earlier| kind(earlier) == kind(useful[at]))
    };
    let mut order: Vec<usize> = (0..useful.len()).collect();
    order.sort_by_cached_key(|&at| {
        let Local { ip, reach, .. } = *useful[at];
        (reach >= Reach::Guests, is_further(at), reach, is_link_local(ip), ip.is_ipv6())
    });
    let ips: Vec<IpAddr> = order.into_iter().map(|at| useful[at].ip).collect();
    if ips.is_empty() { vec![Ipv4Addr::LOCALHOST.into()] } else { ips }
}

fn locals() -> Vec<Local> {
    let table = |name| fs::read_to_string(Path::new("/proc/thread-self/net").join(name)).unwrap_or_default();
    let (ipv4, ipv6) = (table("route"), table("ipv6_route"));
    let gateways = with_default_route(&ipv4, &ipv6);
    let reach = |label: &str| {
        // An alias such as `eth0:1` is an address of `eth0`.
        let name = label.split(':').next().unwrap_or(label);
        let has = |feature| Path::new("/sys/class/net").join(name).join(feature).exists();
        if gateways.contains(&name) {
            Reach::DefaultRoute
        } else if has("brport") || has("bonding_slave") {
            Reach::Port
        } else if GUEST_NETWORKS.iter().any(|prefix| name.starts_with(prefix)) && !is_alone(name) {
            Reach::Guests
        } else if has("bridge") {
            Reach::Bridge
        } else {
            Reach::Ordinary
        }
    };
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let local = |interface: &if_addrs::Interface| Local {
        ip: interface.ip(),
        interface: interface.index.unwrap_or(0),
        // Tunnels, such as WireGuard's, have no carrier to report.
        is_up: interface.is_oper_up() || interface.oper_status == if_addrs::IfOperStatus::Unknown,
        reach: reach(&interface.name),
    };
    interfaces
        .iter()
        .filter(|interface| !interface.is_loopback() && interface.name != "lo")
        .map(local)
        .collect()
}

/// Whether `name` is the only interface besides loopback, as a `veth` is inside a container.
fn is_alone(name: &str) -> bool {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    interfaces.iter().all(|interface| interface.is_loopback() || interface.name == name)
}

/// The interfaces that have a default route in the kernel's tables, which proc_net(5) describes.
fn with_default_route<'a>(ipv4: &'a str, ipv6: &'a str) -> Vec<&'a str> {
    let default = |line: &'a str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, "00000000", _, _, _, _, _, "00000000", ..] | [_, "00", _, _, _, _, _, _, _, name] => {
            Some(name)
        }
        _ => None,
    };
    ipv4.lines().chain(ipv6.lines()).filter_map(default).collect()
}

#[cfg(test)]
mod tests {
    use super::{Reach::*, *};

    fn ranked(locals: &[(&str, u32, Reach)]) -> String {
        let local = |&(ip, interface, reach): &(&str, _, _)| Local {
            ip: ip.parse().unwrap(),
            interface,
            is_up: true,
            reach,
        };
        let ips = rank(&locals.iter().map(local).collect::<Vec<_>>());
        ips.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn the_likeliest_addresses_come_first() {
        let locals = [
            ("172.17.0.1", 1, Guests),
            ("10.1.0.1", 2, Bridge),
            ("10.2.0.1", 3, Ordinary),
            ("fd00::1", 4, DefaultRoute),
            ("fd00::2", 4, DefaultRoute),
            ("10.3.0.1", 4, DefaultRoute),
        ];
        assert_eq!(ranked(&locals), "10.3.0.1 fd00::1 10.2.0.1 10.1.0.1 fd00::2 172.17.0.1");
        assert_eq!(ranked(&[]), "127.0.0.1");
    }

    #[test]
    fn a_link_local_address_is_listed_only_for_an_outward_interface_with_no_other() {
        let locals = [
            ("172.17.0.1", 1, Guests),
            ("fe80::2", 2, Port),
            ("fe80::3", 3, Ordinary),
            ("10.0.0.4", 4, Ordinary),
            ("fe80::4", 4, Ordinary),
        ];
        assert_eq!(ranked(&locals), "10.0.0.4 fe80::3 172.17.0.1");
    }

    #[test]
    fn default_routes_are_read_from_both_tables() {
        let ipv4 = "Iface Destination Gateway Flags RefCnt Use Metric Mask MTU Window IRTT\n\
            eth0 00000000 FE00090A 0003 0 0 0 00000000 0 0 0\ntun0 00000000 00000000 0001 0 0 0 00000080 0 0 0\n";
        let any = "0".repeat(32);
        let ipv6 =
            format!("{any} 00 {any} 00 {any} 400 1 0 3 wlan0\n{any} 40 {any} 00 {any} 100 1 0 1 eth1\n");
        assert_eq!(with_default_route(ipv4, &ipv6), ["eth0", "wlan0"]);
    }
}
