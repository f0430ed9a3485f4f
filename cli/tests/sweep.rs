//! `ratecast sweep`, run as a user runs it.

use std::path::Path;
use std::process::{Command, Output};

fn sweep(folder: &Path, flags: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ratecast"));
    command.env_clear().current_dir(folder).arg("sweep").args(flags.split_whitespace());
    command.output().expect("ratecast runs")
}

#[test]
fn a_sweep_reproduces_a_quoted_result_and_draws_it() {
    let folder = tempfile::tempdir().unwrap();
    let output =
        sweep(folder.path(), "--peers 100 --cases ii,4 --weights equal --source-uplinks 10,5 --json");
    let files: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let read = |path: &serde_json::Value| {
        std::fs::read_to_string(folder.path().join(path.as_str().unwrap())).unwrap()
    };

    let csv = read(&files["csv"]);
    assert_eq!(csv.lines().count(), 1 + 2 * 2 * 7);
    let ratio = |start: &str| -> f64 {
        csv.lines().find(|line| line.starts_with(start)).unwrap().rsplit(',').next().unwrap().parse().unwrap()
    };
    assert!((ratio("100,equal,II,10,dynamic,false,") - 0.59).abs() < 0.02);
    assert!((ratio("100,equal,IV,5,dynamic,false,") - 0.70).abs() < 0.02);
    assert!(ratio("100,equal,IV,5,auto,false,") < ratio("100,equal,IV,5,dynamic,false,"));

    assert_eq!(read(&files["charts"][0]).matches("<polyline").count(), 2 * 3);
    assert_eq!(read(&files["charts"][1]).matches("<polyline").count(), 2 * 5);
}

#[test]
fn bad_flags_are_refused_before_any_work() {
    let folder = tempfile::tempdir().unwrap();
    for flags in ["--peers 0", "--peers 100000", "--cases VII", "--source-uplinks nan", "--source-uplinks 0"]
    {
        assert_eq!(sweep(folder.path(), flags).status.code(), Some(2), "{flags}");
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}
