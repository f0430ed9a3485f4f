//! The host names that the dashboard answers to.

use std::net::{Ipv4Addr, Ipv6Addr};

/// Keeps out a page of another site that has pointed its own name at this server (DNS rebinding).
///
/// A browser sends that site's name as the `Host`. An IP address cannot be rebound, so one is always allowed.
#[derive(Debug, Clone, Default)]
pub struct Hosts(Vec<String>);

impl Hosts {
    /// Allows `names`, or every name if there are none. Case and ports do not matter.
    pub fn new(names: &[String]) -> Self {
        Self(names.iter().map(|name| bare(name)).collect())
    }

    pub(crate) fn allows(&self, header: &str) -> bool {
        let host = bare(header);
        let bracketed = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        self.0.is_empty()
            || self.0.contains(&host)
            || host.parse::<Ipv4Addr>().is_ok()
            || bracketed.is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok())
    }
}

/// `host` in lower case, without a port or a final dot.
fn bare(host: &str) -> String {
    let host = match host.trim().rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
        _ => host.trim(),
    };
    host.trim_end_matches('.').to_ascii_lowercase()
}
