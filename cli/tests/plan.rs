//! `ratecast plan`, run as a user runs it.

use std::process::{Command, Output, Stdio};

use serde_json::Value;

const THIN_UPLINKS: &str = include_str!("../../scenarios/thin-uplinks.toml");

/// Runs `plan` on a scenario file with these bytes. Also gives the chart, if it wrote `chart.svg`.
fn plan(scenario: impl AsRef<[u8]>, flags: &str) -> (Output, String) {
    let folder = tempfile::tempdir().expect("a folder");
    std::fs::write(folder.path().join("scenario.toml"), scenario).expect("a scenario file");
    let mut command = Command::new(env!("CARGO_BIN_EXE_ratecast"));
    command.env_clear().current_dir(&folder).args(["plan", "scenario.toml"]).args(flags.split_whitespace());
    let output = command.output().expect("ratecast runs");
    (output, std::fs::read_to_string(folder.path().join("chart.svg")).unwrap_or_default())
}

fn json(scenario: impl AsRef<[u8]>, flags: &str) -> Value {
    let (output, _) = plan(scenario, &format!("--json {flags}"));
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).expect("one JSON object")
}

fn number(value: &Value) -> f64 {
    value.as_f64().expect("a number")
}

#[test]
fn the_json_describes_a_consistent_first_epoch() {
    let plan = json(THIN_UPLINKS, "");
    assert_eq!(plan["policy"], "auto");
    assert!((number(&plan["weighted_mean_seconds"]) - 10.09).abs() < 0.01);
    assert!((number(&plan["bound_seconds"]) - 9.5).abs() < 0.01);
    let peers = plan["peers"].as_array().unwrap();
    assert_eq!(peers.len(), 16);
    for peer in peers {
        let relays = plan["relays"].as_array().unwrap().iter().filter(|relay| relay["to"] == peer["name"]);
        let received = number(&peer["from_source"]) + relays.map(|relay| number(&relay["rate"])).sum::<f64>();
        assert!((received - number(&peer["rate"])).abs() < 1.0, "{peer}");
    }
}

#[test]
fn a_file_saved_on_windows_gives_the_same_plan() {
    let text = format!("\u{feff}{}", THIN_UPLINKS.replace('\n', "\r\n").replace("mbit", " Mbps"));
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(json(utf16, ""), json(THIN_UPLINKS, ""));
}

#[test]
fn a_comparison_ranks_the_policies_and_says_which_it_skipped() {
    let comparison = json(THIN_UPLINKS, "--compare");
    let plans = comparison["plans"].as_array().unwrap();
    assert_eq!(
        (plans.len(), &plans[0]["policy"], &plans[10]["policy"]),
        (11, &"auto".into(), &"direct".into())
    );
    assert_eq!(comparison["skipped"][0]["policy"], "dynamic-optimal");
}

#[test]
fn leaving_joining_and_chunks_change_the_plan() {
    let mean = |flags| number(&json(THIN_UPLINKS, flags)["weighted_mean_seconds"]);
    assert!(mean("--leave") > mean("") * 1.1);
    let late = json(THIN_UPLINKS, "--join node-1=100");
    assert!((number(&late["peers"][0]["finish_seconds"]) - 103.0).abs() < 1e-6);
    let routed = json(THIN_UPLINKS, "--policy routing --chunks 10000");
    assert_eq!(routed["chunks"]["duplicates"], 0);
    assert!((number(&routed["peers"][0]["chunk_finish_seconds"]) - 16.0).abs() < 0.1);
}

#[test]
fn names_stay_text_in_the_table_and_the_chart() {
    let (output, chart) = plan(THIN_UPLINKS.replace("\"node\"", r#""<b>&\u001b[2J""#), "--svg chart.svg");
    let table = String::from_utf8(output.stdout).unwrap();
    assert!(table.contains(r"<b>&\x1b[2J-16") && table.contains("Weighted mean time 10.09 s"), "{table}");
    assert_eq!(chart.matches("<polyline").count(), 16);
    assert!(chart.contains(r"&lt;b&gt;&amp;\x1b[2J-16") && !chart.contains("<b>"));
}

#[test]
fn bad_input_exits_with_2_and_names_the_cause() {
    let cases = [
        (THIN_UPLINKS.replace("\"8mbit\"", "\"8M\""), "", "line 10: up: \"8M\" is ambiguous"),
        (THIN_UPLINKS.replace("up = \"8mbit\"", ""), "", "line 7: \"node\" has no up"),
        (THIN_UPLINKS.replace("16", "5000"), "", "at most 2000 peers"),
        (THIN_UPLINKS.into(), "--policy dynamic-optimal", "at most 6 peers"),
        (THIN_UPLINKS.into(), "--policy quick", "choose from auto"),
        (THIN_UPLINKS.into(), "--join nobody=1", "no peer named \"nobody\""),
        (THIN_UPLINKS.into(), "--chunks 100", "auto cannot route plain chunks"),
    ];
    for (scenario, flags, cause) in cases {
        let (output, _) = plan(scenario, flags);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && message.contains(cause), "{output:?}");
    }
}

#[test]
fn a_closed_pipe_is_not_an_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let scenario = concat!(env!("CARGO_MANIFEST_DIR"), "/../scenarios/uniform.toml");
    let mut command = Command::new(env!("CARGO_BIN_EXE_ratecast"));
    let output =
        command.args(["plan", "--json", scenario]).stdout(writer).stderr(Stdio::piped()).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
