//! Tests that no command overwrites one of its inputs, even when the file is given under another name.

use std::fs;
use std::process::Stdio;

use crate::sandbox::{Run, Sandbox};

/// Arguments that name an input, and the files that they make a command read.
type Input = (&'static str, &'static [&'static str]);

const FLOWGRAPH: [Input; 2] = [("my.toml", &["my.toml"]), ("bench.toml", &["s.csv"])];
const SWEEPS: [Input; 3] = [
    ("--taps-from s.csv", &["s.csv"]),
    ("--measured s.csv", &["s.csv"]),
    ("--set channel.measured=s.csv", &["s.csv"]),
];
const PAYLOAD: Input = ("--input in", &["in"]);
const RECORDING: Input = ("--replay sent", &["sent.sigmf-meta", "sent.sigmf-data", "sent.taps"]);
const OTHER_RECORDINGS: [Input; 3] = [
    ("--replay in --datatype ci16", &["in"]),
    ("--replay sent --replay in --datatype cf32", &["in", "sent.sigmf-data"]),
    ("--replay set.sigmf-collection", &["set.sigmf-collection", "sent.sigmf-data"]),
];
/// The flags that take a path but only read it.
const NOT_OUTPUTS: [&str; 6] = ["--flowgraph", "--key", "--input", "--replay", "--taps-from", "--measured"];

/// Lists each command with three things: its required arguments, its default input (used unless another input
/// takes that flag), and its other inputs. No device is ever opened, because a clash is refused first.
fn commands() -> Vec<(&'static str, &'static str, Vec<Input>)> {
    let with = |own: &[Input]| [&FLOWGRAPH[..], &SWEEPS, own].concat();
    vec![
        ("link", "--input in", with(&[PAYLOAD])),
        ("bs --device driver=absent", "--input in", with(&[PAYLOAD])),
        ("ue --device driver=absent", "", with(&[])),
        ("tx", "--record new", with(&[PAYLOAD])),
        ("rx", "--replay sent", [with(&[RECORDING]), OTHER_RECORDINGS.into()].concat()),
        ("emulate", "--replay sent --record new", with(&[RECORDING])),
        ("beacon --device driver=absent", "", with(&[])),
        ("sweep", "", with(&[])),
        ("select", "", vec![("s.csv", &["s.csv"])]),
        ("import --freq 1G", "", vec![("s.csv", &["s.csv"])]),
        ("sound", "", with(&[])),
        ("curve --vary power=0", "", with(&[])),
        (
            "plot",
            "--output new.svg",
            vec![("s.csv", &["s.csv"]), ("in my.toml s.csv", &["my.toml", "s.csv"])],
        ),
        ("probe --device driver=absent", "", with(&[])),
        ("calibrate --device driver=absent", "", with(&[])),
        ("plot spectrum", "--output new.svg", with(&[])),
        ("check", "", with(&[])),
        ("bench", "", with(&[])),
        ("soak --bytes 1", "", with(&[])),
        ("ber", "", FLOWGRAPH[..1].into()),
        ("theory", "", FLOWGRAPH[..1].into()),
        ("verify", "", vec![("s.csv", &["s.csv"])]),
        ("init", "", vec![]),
        ("reproduce", "", vec![]),
        ("completions", "", vec![]),
        ("key", "", vec![]),
    ]
}

/// Returns the flags of `command` that name an output. They are read from its help, so that new flags are
/// tested automatically.
fn output_flags(sandbox: &Sandbox, command: &str) -> Vec<String> {
    let help = sandbox.run(&format!("{command} --help")).text();
    let output = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["--record", "<NAME>", ..] => Some("--record".into()),
        [flag, "<FILE>", ..] if flag.starts_with("--") && !NOT_OUTPUTS.contains(&flag) => Some(flag.into()),
        _ => None,
    };
    help.lines().filter_map(output).collect()
}

/// Returns other paths that lead to `file`, to pass to the output `flag`. Links among them get the extension
/// that the flag requires.
fn spellings(sandbox: &Sandbox, flag: &str, file: &str) -> Vec<String> {
    let suffix = if flag == "--record" { ".sigmf-data" } else { "" };
    let [soft, hard] = ["soft", "hard"].map(|name| sandbox.path(&format!("{name}.svg{suffix}")));
    let _ = [&soft, &hard].map(fs::remove_file);
    std::os::unix::fs::symlink(file, soft).unwrap();
    fs::hard_link(sandbox.path(file), hard).unwrap();
    let mut names = vec!["soft.svg".into(), "hard.svg".into()];
    // Use the file's own name only where the flag accepts its extension. A plot flag would refuse other
    // extensions anyway.
    if flag == "--record" && file.contains(".sigmf-") && !file.contains("collection")
        || ["--output", "--frame-log", "--track"].contains(&flag)
    {
        names.extend([
            file.into(),
            format!("folder/.././{file}"),
            sandbox.path(&format!("here/{file}")).display().to_string(),
        ]);
    }
    names
}

#[test]
fn every_output_of_every_command_refuses_to_be_any_of_its_inputs() {
    let sandbox = Sandbox::new();
    sandbox.input(100);
    sandbox.run("tx --input in --record sent").exits(0);
    sandbox.write("my.toml", "[channel]\nseed = 2\n");
    sandbox.write("bench.toml", "[channel]\nmeasured = \"s.csv\"\n");
    sandbox.write("s.csv", "tap,rssi_db\n0,-50\n1,-51\n2,-52\n3,-53\n");
    sandbox.write("set.sigmf-collection", r#"{"collection": {"core:streams": [{"name": "sent"}]}}"#);
    fs::create_dir(sandbox.path("folder")).unwrap();
    std::os::unix::fs::symlink(".", sandbox.path("here")).unwrap();

    let help = sandbox.run("--help").text();
    let listed =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    for name in listed.filter(|line| !line.starts_with("   ")).flat_map(|line| line.split_whitespace().next())
    {
        assert!(
            name == "help" || commands().iter().any(|(command, ..)| command.split(' ').next() == Some(name)),
            "{name}"
        );
    }

    let mut tried = 0;
    for (command, defaults, inputs) in commands() {
        let flags = output_flags(&sandbox, command);
        for (input, file) in
            inputs.iter().flat_map(|(input, files)| files.iter().map(move |file| (input, file)))
        {
            let before = sandbox.read(file);
            let mut refuses = |output: &str, stdout: Stdio| {
                let (given, words) =
                    (format!("{input} {output}"), Vec::from_iter(defaults.split_whitespace()));
                let needed =
                    words.chunks(2).filter(|pair| !given.contains(pair[0])).map(|pair| pair.join(" "));
                let line = format!("{command} {given} {}", Vec::from_iter(needed).join(" "));
                let run = Run::from(sandbox.command(&line).stdout(stdout).output().unwrap());
                // `plot --output` may refuse the extension before it notices the clash.
                let refused = run.stderr.contains("overwrite")
                    || command.starts_with("plot") && run.stderr.contains(".svg or");
                assert!(run.status == 2 && refused, "{line}: {}", run.stderr);
                assert!(sandbox.read(file) == before, "{line}");
                tried += 1;
            };
            for flag in &flags {
                for name in spellings(&sandbox, flag, file) {
                    refuses(&format!("{flag} {name}"), Stdio::null());
                }
            }
            // Also test standard output opened for appending, as the shell's `>>` does.
            refuses("", fs::File::options().append(true).open(sandbox.path(file)).unwrap().into());
        }
    }
    assert!(tried > 600, "{tried}");
    assert!(!sandbox.names().iter().any(|name| name.starts_with('.') || name.starts_with("new")));
}
