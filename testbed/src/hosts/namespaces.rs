//! Hosts as network namespaces. Their bridge has a namespace too, so this machine's network is untouched.

use std::net::Ipv4Addr;

use super::{
    Host, Hosts, Links,
    links::{Port, Rates},
};
use crate::{
    Observer,
    error::{Error, Result},
    tool,
};

const SUBNET: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 0);

pub(super) fn build(
    hosts: &mut Hosts,
    switch: &str,
    links: &Links,
    rates: &[Rates],
    observer: &dyn Observer,
) -> Result<()> {
    add_namespace(hosts, switch).map_err(|error| {
        Error::Missing(vec![format!("namespaces need CAP_SYS_ADMIN and CAP_NET_ADMIN: {error}")])
    })?;
    tool::run(&format!("ip -n {switch} link add name switch up type bridge"))?;
    for (index, rates) in rates.iter().enumerate() {
        crate::proceed(observer)?;
        let (name, device, mtu) = (format!("{switch}-{index}"), format!("port{index}"), links.mtu);
        let address = Ipv4Addr::from_bits(SUBNET.to_bits() + 1 + index as u32);
        add_namespace(hosts, &name)?;
        for step in [
            format!("{name} link add eth0 mtu {mtu} type veth peer name {device} mtu {mtu} netns {switch}"),
            format!("{name} address add {address}/16 dev eth0"),
            format!("{name} link set dev eth0 up"),
            format!("{name} link set dev lo up"),
            format!("{switch} link set dev {device} master switch up"),
        ] {
            tool::run(&format!("ip -n {step}"))?;
        }
        links.shape(&name, Port { namespace: Some(switch), device: &device }, rates)?;
        hosts.hosts.push(Host { address, namespace: Some(name), container: None });
    }
    Ok(())
}

fn add_namespace(hosts: &mut Hosts, name: &str) -> Result<()> {
    tool::run(&format!("ip netns add {name}"))?;
    hosts.undo.push(format!("ip netns delete {name}"));
    Ok(())
}
