//! Standard input as a source.

use std::fs;

use ratecast_integration_tests::processes::Machine;

#[test]
fn standard_input_arrives_as_one_file_from_where_it_stood() {
    let lab = Machine::loopback();
    lab.file("data", 300_000);
    let data = fs::read(lab.path("data")).unwrap();
    let _nodes = [lab.coordinator(""), lab.peer("a", "")];
    for (script, arguments, name, skipped) in [
        (r#"cat data | "$@""#, "-", "stdin", 0),
        (r#"cat data | "$@""#, "/dev/stdin --as piped", "piped", 0),
        (r#"exec <data; dd bs=1000 count=1 >/dev/null; exec "$@""#, "- --as rest", "rest", 1000),
    ] {
        lab.through(&["sh", "-c", script, "sh"]).send(arguments).report(0);
        assert!(fs::read(lab.path("a").join(name)).unwrap() == data[skipped..], "{name}");
    }
    lab.send("-").exits(2).says("standard input is not a pipe or a file");
    lab.send("data --as ../up").exits(2).says("no slash");
    lab.send("data --compress gzip").exits(2).says("auto, always or never");
}
