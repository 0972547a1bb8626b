//! The campus example runs, and the README shows what it prints.

use std::process::Command;

#[test]
fn the_campus_example_prints_what_the_readme_shows() {
    let output = Command::new(env!("CARGO")).args(["run", "--quiet", "--example", "campus"]).output().unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{stdout}{stderr}");

    // On a busy machine the rows may come in other batches, and so be aligned otherwise.
    let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    let printed: Vec<_> = stdout.lines().map(words).collect();
    let (_, shown) = include_str!("../README.md").split_once("```console\n").unwrap();
    for line in shown.lines().take_while(|line| *line != "```") {
        assert!(printed.contains(&words(line)), "{line:?} is not in:\n{stdout}");
    }
}
