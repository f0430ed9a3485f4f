//! The coordinator as a service: its HTTP paths, its ticket files and its word to systemd.
#![allow(clippy::unwrap_used)]

mod browser;
mod crowd;
mod support;

use std::{
    fs::{self, File},
    net::TcpListener,
    os::unix::{fs::PermissionsExt, net::UnixDatagram},
    process::Command,
};

use ratecast_wire::status::Status;
use tempfile::TempDir;

use self::support::{DEADLINE, Fleet, Process, ratecast, request, wait_until};

const AWKWARD_NAME: &str = "a\"b\\c\n節";

fn fleet_with_two_copies() -> Fleet {
    let mut fleet = Fleet::start();
    fleet.join("plain");
    fleet.join(AWKWARD_NAME);
    fleet.publish("a \"file\"", 100_000, "20mbit");
    wait_until("both peers are done", || fleet.get("/metrics").body.contains("state=\"done\"} 2\n"));
    fleet
}

#[test]
fn a_transfer_shows_in_the_status_and_the_metrics() {
    let fleet = fleet_with_two_copies();
    let status: Status = serde_json::from_value(fleet.status()).unwrap();
    let transfer = &status.transfers[0];
    let peer = transfer.peers.iter().find(|peer| peer.name == AWKWARD_NAME).unwrap();

    let metrics = fleet.get("/metrics").body;
    let (transfer, node) = (&transfer.id, &peer.id);
    for sample in [
        r#"ratecast_nodes{role="peer"} 2"#.into(),
        r#"ratecast_nodes{role="source"} 1"#.into(),
        format!(r#"ratecast_transfer_size_bytes{{transfer="{transfer}",file="a \"file\""}} 100000"#),
        format!(
            r#"ratecast_peer_held_bytes{{transfer="{transfer}",node="{node}",name="a\"b\\\\c\\n節"}} 100000"#
        ),
    ] {
        assert!(metrics.lines().any(|line| line == sample), "{sample} is not in:\n{metrics}");
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    let fleet = fleet_with_two_copies();
    fs::write(fleet.path("metrics"), fleet.get("/metrics").body).unwrap();
    let metrics = File::open(fleet.path("metrics")).unwrap();
    let output = Command::new("promtool").args(["check", "metrics"]).stdin(metrics).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn the_site_is_read_only_and_keeps_to_itself() {
    let fleet = Fleet::start();
    assert_eq!(fleet.get("/healthz").body, "ok\n");
    assert!(fleet.get("/").head.contains("content-security-policy: default-src 'self'"));
    assert_eq!(request(&fleet.http, "POST", "/api/status", "{}").code, 405);
    for path in ["/publish", "/state/keys", "/../state/keys"] {
        assert_eq!(fleet.get(path).code, 404);
    }
}

#[test]
fn ticket_files_are_private_and_hold_what_the_ticket_command_prints() {
    let fleet = Fleet::start();
    for (file, words) in
        [("plain", "ticket --state-dir state"), ("publish", "ticket --state-dir state --publish")]
    {
        assert_eq!(fs::read(fleet.path(file)).unwrap(), fleet.ratecast(words).output().unwrap().stdout);
        assert_eq!(fs::metadata(fleet.path(file)).unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_coordinator_that_cannot_do_as_asked_is_never_ready() {
    let (dir, taken) = (TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    for (flags, code, advice) in [
        (format!("--http {}", taken.local_addr().unwrap()), 1, "choose another address with --http"),
        ("--http 127.0.0.1".into(), 2, "expected HOST:PORT"),
        ("--write-ticket missing/ticket".into(), 2, "cannot write the ticket file"),
        ("--write-ticket one --write-publish-ticket one".into(), 2, "the same file"),
    ] {
        let words = format!("coordinator --state-dir state --listen 127.0.0.1:0 --json {flags}");
        let output = ratecast(dir.path(), &words).output().unwrap();
        assert_eq!((output.status.code(), &output.stdout[..]), (Some(code), &b""[..]), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(advice), "{output:?}");
    }
}

#[test]
fn the_service_manager_hears_once_tickets_can_be_printed() {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(DEADLINE)).unwrap();
    let words = "coordinator --state-dir state --listen 127.0.0.1:0 --json";
    let coordinator = Process::start(ratecast(dir.path(), words).env("NOTIFY_SOCKET", &path));

    let mut message = [0; 64];
    let len = manager.recv(&mut message).unwrap();
    assert_eq!(&message[..len], b"READY=1");
    assert!(ratecast(dir.path(), "ticket --state-dir state").output().unwrap().status.success());
    assert!(coordinator.line_with("ready").contains(r#""http":null"#));
}
