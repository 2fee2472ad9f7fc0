//! Tests of the completion scripts. The one for bash is run in bash.

use std::process::Command;

use crate::sandbox::Sandbox;

/// What the saved script offers for the last word of `line`.
fn offers(sandbox: &Sandbox, line: &str) -> Vec<String> {
    const ASK: &str = r#"source ./script; COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        _padsm padsm "${@: -1}" "${@: -2:1}"; printf '%s\n' "${COMPREPLY[@]}""#;
    let mut bash = Command::new("bash");
    let output = bash.current_dir(sandbox.path("")).args(["-c", ASK, "bash"]).args(line.split(' ')).output();
    let offered = String::from_utf8(output.unwrap().stdout).unwrap();
    offered.lines().filter(|word| !word.is_empty()).map(String::from).collect()
}

fn with_script() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("script", sandbox.run("completions bash").exits(0).stdout);
    sandbox
}

#[test]
fn bash_completes_commands_flags_choices_and_files() {
    let sandbox = with_script();
    sandbox.write("my photo.jpg", "");
    for (line, offered) in [
        ("padsm li", &["link"][..]),
        ("padsm link --sym", &["--symbol-rate"]),
        ("padsm link --env c", &["canyon", "canyon-50"]),
        ("padsm tx --switch g", &["gpio"]),
        ("padsm rx --simd p", &["plain"]),
        ("padsm ber --detector e", &["exhaustive"]),
        ("padsm init pluto", &["pluto-sequencer", "pluto-in-band"]),
        ("padsm link --input my", &["my photo.jpg"]),
        ("padsm link --measured my", &["my photo.jpg"]),
        ("padsm rx --replay my", &["my photo.jpg"]),
        ("padsm link --seed ", &[]),
    ] {
        assert_eq!(offers(&sandbox, line), offered, "{line}");
    }
}

#[test]
fn the_choices_offered_are_those_that_a_refusal_lists() {
    let sandbox = with_script();
    let switch = cfg!(feature = "soapy").then_some("tx --device driver=absent --switch");
    let flags = ["check --psk", "check --fec", "check --detector", "check --pulse", "check --select"];
    for flag in flags.into_iter().chain(switch) {
        let offered = offers(&sandbox, &format!("padsm {flag} ")).join(", ").replace("auto", "or \"auto\"");
        sandbox.run(&format!("{flag} other")).exits(2).says(&format!("use {offered}\n"));
    }
}

#[test]
fn every_shell_gets_a_script() {
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        let [plain, json] =
            ["", "--json"].map(|flag| Sandbox::new().run(&format!("completions {shell} {flag}")).exits(0));
        assert!(plain.text().contains("symbol-rate"), "{shell}");
        assert_eq!(json.json()["script"], plain.text());
    }
}
