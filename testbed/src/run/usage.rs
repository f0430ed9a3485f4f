//! What a host's processes use, read from Linux's `/proc`. Elsewhere every figure is absent.

use std::fs;

use serde::Serialize;

/// `USER_HZ`, which Linux keeps at this value whatever its own timer runs at.
const TICKS_PER_SECOND: f64 = 100.0;

/// What one host used while the clock ran.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Usage {
    /// Bytes that left its interface, with every header from Ethernet's up. Absent on loopback.
    pub wire_sent_bytes: Option<u64>,
    /// Bytes that arrived at its interface.
    pub wire_received_bytes: Option<u64>,
    /// The user and system time of its processes.
    pub cpu_seconds: Option<f64>,
    /// The highest resident memory of its largest process.
    pub peak_memory_bytes: Option<u64>,
}

/// Follows one host. A process takes its figures with it when it exits, so they are sampled as it runs.
pub(super) struct Meter {
    /// Each process, with its clock ticks at the start and at the last sample.
    ticks: Vec<(u32, Option<u64>, Option<u64>)>,
    peak_memory: Option<u64>,
    /// A process that stays to the end, and what its interface had sent and received at the start.
    wire: Option<(u32, [u64; 2])>,
}

impl Meter {
    /// Starts counting for `pid`, and for its interface if it has its own.
    pub(super) fn start(pid: u32, has_interface: bool) -> Self {
        let wire = has_interface.then(|| Some((pid, wire_bytes(pid)?))).flatten();
        Self { ticks: vec![(pid, ticks(pid), None)], peak_memory: None, wire }
    }

    /// Also counts all that `pid` has used since it began.
    pub(super) fn add(&mut self, pid: u32) {
        self.ticks.push((pid, Some(0), None));
    }

    pub(super) fn sample(&mut self) {
        for (pid, _, last) in &mut self.ticks {
            *last = ticks(*pid).max(*last);
            self.peak_memory =
                read(*pid, "status").as_deref().and_then(parse_peak_memory).max(self.peak_memory);
        }
    }

    pub(super) fn finish(&mut self) -> Usage {
        self.sample();
        let ticks = self.ticks.iter().filter_map(|&(_, first, last)| last?.checked_sub(first?));
        let wire =
            |way: usize| self.wire.and_then(|(pid, first)| wire_bytes(pid)?[way].checked_sub(first[way]));
        Usage {
            wire_sent_bytes: wire(0),
            wire_received_bytes: wire(1),
            cpu_seconds: ticks.reduce(|sum, ticks| sum + ticks).map(|ticks| ticks as f64 / TICKS_PER_SECOND),
            peak_memory_bytes: self.peak_memory,
        }
    }
}

fn read(pid: u32, file: &str) -> Option<String> {
    fs::read_to_string(format!("/proc/{pid}/{file}")).ok()
}

fn ticks(pid: u32) -> Option<u64> {
    parse_ticks(&read(pid, "stat")?)
}

fn wire_bytes(pid: u32) -> Option<[u64; 2]> {
    parse_wire_bytes(&read(pid, "net/dev")?)
}

/// Fields 14 to 17 of proc_pid_stat(5). The second field is a name in brackets, which can hold spaces.
fn parse_ticks(stat: &str) -> Option<u64> {
    let (_, from_third) = stat.rsplit_once(')')?;
    from_third.split_whitespace().skip(11).take(4).map(|field| field.parse::<u64>().ok()).sum()
}

fn parse_peak_memory(status: &str) -> Option<u64> {
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// Sent, then received.
fn parse_wire_bytes(devices: &str) -> Option<[u64; 2]> {
    let line = devices.lines().find_map(|line| line.trim_start().strip_prefix("eth0:"))?;
    let column = |index| line.split_whitespace().nth(index)?.parse().ok();
    Some([column(8)?, column(0)?])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_formats_are_read() {
        assert_eq!(parse_ticks("7 (a) b) S 1 7 7 0 -1 4194304 90 0 0 0 120 30 4 5 20 0 3 0"), Some(159));
        assert_eq!(parse_peak_memory("VmPeak:\t 9000 kB\nVmHWM:\t    2048 kB\n"), Some(2 << 20));
        assert_eq!(parse_peak_memory("State:\tZ (zombie)\n"), None);
        let devices =
            "    lo: 1 1 0 0 0 0 0 0 1 1 0 0 0 0 0 0\n  eth0: 500 4 0 0 0 0 0 0 900 6 0 0 0 0 0 0\n";
        assert_eq!(parse_wire_bytes(devices), Some([900, 500]));
    }
}
