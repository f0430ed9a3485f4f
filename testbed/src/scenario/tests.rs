use super::*;

const TEXT: &str = r#"# Two kinds of peer.
size = "24MB"

[source]
up = "64mbit"

[[peers]]
name = "nœud"
count = 2
up = "8mbit"
down = "64mbit"

[[peers]]
name = "helper"
weight = 0
"#;

fn expected() -> Scenario {
    let megabits = |count: u64| Some(Rate::from_bits_per_second(count * 1_000_000));
    let node =
        |name: &str| ScenarioPeer { name: name.into(), up: megabits(8), down: megabits(64), weight: 1.0 };
    let helper = ScenarioPeer { name: "helper".into(), up: None, down: None, weight: 0.0 };
    let peers = vec![node("nœud-1"), node("nœud-2"), helper];
    Scenario { size: Size::from_bytes(24_000_000), source_up: megabits(64), peers }
}

#[test]
fn every_way_of_saving_gives_the_same_scenario() {
    for line_end in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", TEXT.replace('\n', line_end));
            let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
            for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert_eq!(Scenario::parse(&bytes), Ok(expected()), "{bytes:?}");
            }
        }
    }
    assert_eq!(Scenario::parse(&[b"# caf\xe9\n", TEXT.as_bytes()].concat()), Ok(expected()));
}

#[test]
fn units_may_differ_in_case_and_spacing() {
    let text = TEXT.replace("24MB", " 24 mb").replace("64mbit", "64 Mbps").replace("8mbit", "8 MBIT/S");
    assert_eq!(Scenario::parse(text.as_bytes()), Ok(expected()));
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let mistakes = [
        ("size = \"24MB\"", "", 1, "no size"),
        ("\"24MB\"", "\"24M\"", 2, "24MiB"),
        ("\"24MB\"", "24MB", 2, "in `size = 24MB`"),
        ("up = \"64mbit\"", "up = 0", 5, "could never arrive"),
        ("up = \"64mbit\"", "down = \"64mbit\"", 5, "unknown key `down`"),
        ("name = \"nœud\"", "", 7, "no name"),
        ("nœud", "n\u{fffd}ud", 8, "save the file as UTF-8"),
        ("count = 2", "count = 0", 9, "from 1 up"),
        ("count = 2", "count = 2.5", 9, "whole number"),
        ("count = 2", "count = 99999999999", 9, "at most 100000 peers"),
        ("\"8mbit\"", "8", 10, "8Mbit for bits or 8MB/s for bytes"),
        ("\"8mbit\"", "true", 10, "a number and its unit"),
        ("down =", "dwon =", 11, "unknown key `dwon`"),
        ("down = ", "down =\u{a0}", 11, "no-break space"),
        ("down =", "up =", 11, "duplicate key"),
        ("down =", "\"\\u001b[2J\" =", 11, "unknown key `\\x1b[2J`"),
        ("\"helper\"", "\"nœud-2\"", 14, "already a peer named \"nœud-2\""),
        ("weight = 0", "weight = -1", 15, "from 0 up"),
        ("weight = 0", "weight = nan", 15, "from 0 up"),
        ("count = 2", "weight = 0", 15, "nobody would be waited for"),
    ];
    for (right, wrong, line, cause) in mistakes {
        let error = Scenario::parse(TEXT.replacen(right, wrong, 1).as_bytes()).unwrap_err();
        assert!(error.line == line && error.message.contains(cause), "{wrong}: {error}");
    }
    for (text, cause) in
        [("size = 1\n", "line 1: there are no peers"), ("size = 1\n[peers]\n", "line 2: write [[peers]]")]
    {
        let error = Scenario::parse(text.as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with(cause), "{error}");
    }
}

#[test]
fn a_plan_needs_every_uplink() {
    let error = document::parse(TEXT, Uplinks::Required).unwrap_err().to_string();
    assert!(error.starts_with("line 13: \"helper\" has no up"), "{error}");
}
