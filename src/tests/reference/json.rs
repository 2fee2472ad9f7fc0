//! `docs/reference/json.md`, from the fields and the doc comments of the jobs' results.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use serde_json::Value;

use super::{cell, check_page};
use crate::command::{Call, FlagValue};
use crate::jobs::Cancel;

/// The results that `--json` prints, by the commands that print them.
const RESULTS: [(&str, &[&str]); 19] = [
    ("link, tx, rx, emulate", &["RunResult"]),
    ("link with packets", &["PacketLinkResult"]),
    ("bs", &["BaseStationResult"]),
    ("ue", &["UeResult"]),
    ("key", &["KeyFile"]),
    ("beacon", &["BeaconResult", "HeardBeacon"]),
    ("sweep", &["SweepResult"]),
    ("select", &["SelectResult"]),
    ("import", &["ImportResult"]),
    ("sound", &["SoundResult"]),
    ("probe", &["ProbeResult"]),
    ("calibrate", &["CalibrateResult"]),
    ("curve", &["CurveResult"]),
    ("check", &["CheckResult"]),
    ("bench, soak, plot", &["BenchResult", "SoakResult", "PlotResult"]),
    ("ber", &["SimulationResult"]),
    ("theory", &["TheoryResult"]),
    ("verify, reproduce", &["VerifyResult", "ReproduceResult"]),
    ("Any command on a radio", &[RADIO]),
];

/// The struct that many results embed. The page lists its keys only once.
const RADIO: &str = "RadioReport";

const INTRODUCTION: &str = "\
With `--json` a command prints one object on standard output. A key that does not apply to a run is absent or `null`. Below,
`a.b` is the key `b` of the object `a`, and `a[].b` is the key `b` of each object in the list `a`.

| key | in | meaning |
|---|---|---|
| `version` | every object | The version of the JSON objects, which is 1. Later releases may add keys. |
| `plot`, `plot_margin`, `track` | a command that drew a picture | The picture's path. |
| `ber`, `bit_errors`, `bits` | a run that received the test pattern | The raw bit error rate, before any error correction, and its counts. |
| `index_ber`, `index_bit_errors`, `index_bits` | such a run | Those figures for the bits that the order of the taps carries. |
| `psk_ber`, `psk_bit_errors`, `psk_bits` | such a run | Those figures for the bits that the PSK symbols carry. |
| `overflows` | `rx` | How often the radio dropped samples. A recording gives 0. |
| `within_limits` | `link` and `rx` with `--max-ber` or `--max-fer` | Whether the run kept to the limits. |
| `name`, `output`, `flowgraphs` | `init` | The flowgraph and the file that was written, or the list of `--list`. |
| `script` | `completions` | The script. |

A run on a radio adds [the radio's keys](#any-command-on-a-radio). `ber` and `curve` begin with their settings, which [Error-rate results](results.md#error-rate-results) and
[Curves](results.md#curves) describe.
";

#[derive(Default)]
struct Field {
    name: String,
    kind: String,
    doc: String,
    /// Whether the field is flattened, so that its own keys appear in the enclosing JSON object.
    is_flattened: bool,
}

type Structs = BTreeMap<String, Vec<Field>>;

/// Collects the serialised structs from the source files in `folder`. It relies on rustfmt's layout.
fn scan(folder: &Path, structs: &mut Structs) {
    let mut paths = Vec::from_iter(std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    paths.sort();
    for path in paths {
        if path.is_dir() {
            scan(&path, structs);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let source = std::fs::read_to_string(path).unwrap();
            for item in source.split("\n\n") {
                let starts = ["\npub struct ", "\npub(crate) struct ", "\nstruct "];
                let Some((head, body)) = starts.iter().find_map(|start| item.split_once(start)) else {
                    continue;
                };
                let Some((name, body)) = body.split_once(" {\n") else { continue };
                let is_by_hand = source.contains(&format!("impl Serialize for {name} "));
                if is_by_hand || head.contains("Serialize") {
                    structs.entry(name.into()).or_insert_with(|| fields(body, is_by_hand));
                }
            }
        }
    }
}

/// Parses a struct's fields from its source `body`. If it has a hand-written `Serialize` (`is_by_hand`), its
/// public fields are the keys, and those that are structs are flattened.
fn fields(body: &str, is_by_hand: bool) -> Vec<Field> {
    let (mut fields, mut doc, mut attributes) = (Vec::new(), String::new(), String::new());
    for line in body.lines().map(str::trim).take_while(|line| *line != "}") {
        if let Some(text) = line.strip_prefix("///") {
            doc += text;
        } else if line.starts_with("#[") {
            attributes += line;
        } else if let Some((declared, kind)) = line.split_once(": ").filter(|_| !line.starts_with("//")) {
            let (doc, attributes) = (std::mem::take(&mut doc), std::mem::take(&mut attributes));
            let renamed = attributes.split_once("rename = \"").and_then(|(_, rest)| rest.split('"').next());
            let name = renamed.or(declared.split(' ').next_back()).unwrap_or_default().to_owned();
            // The field `listener` is not flattened: its keys would collide with those of the transmitting
            // radio.
            let is_flattened =
                attributes.contains("flatten") || is_by_hand && name != "listener" && !kind.contains("Vec<");
            if !attributes.contains("serde(skip)") && (!is_by_hand || declared.starts_with("pub ")) {
                fields.push(Field { name, kind: kind.into(), doc, is_flattened });
            }
        }
    }
    fields
}

/// A doc comment without the targets of its links, which only rustdoc can follow.
fn plain_doc(doc: &str) -> String {
    let mut parts = doc.split("](");
    let first = parts.next().unwrap_or_default().to_owned();
    let text =
        parts.fold(first, |text, part| text + "]" + part.split_once(')').map_or(part, |(_, rest)| rest));
    cell(&text.replace("[`", "`").replace("`]", "`").replace("`None`", "`null`"))
}

/// Adds each key of a struct, with the keys of the structs inside it.
fn add_keys(name: &str, prefix: &str, structs: &Structs, keys: &mut Vec<(String, String)>) {
    for field in structs.get(name).unwrap_or_else(|| panic!("there is no serialised struct {name}")) {
        let inner =
            field.kind.split(|sign: char| !sign.is_alphanumeric()).find(|word| structs.contains_key(*word));
        let key = format!("{prefix}{}", field.name);
        match inner {
            Some(RADIO) if field.is_flattened => {}
            Some(inner) if field.is_flattened => add_keys(inner, prefix, structs, keys),
            // Skip a result's `Row` of settings, which the page's introduction describes.
            None if field.kind.starts_with("Row") => {}
            _ if keys.iter().any(|(known, _)| *known == key) => {}
            _ => {
                keys.push((key.clone(), plain_doc(&field.doc)));
                let list = if field.kind.contains("Vec<") { "[]" } else { "" };
                inner.into_iter().for_each(|inner| add_keys(inner, &format!("{key}{list}."), structs, keys));
            }
        }
    }
}

fn sections() -> Vec<(&'static str, Vec<(String, String)>)> {
    let (root, mut structs) = (Path::new(env!("CARGO_MANIFEST_DIR")), Structs::new());
    for folder in ["src", "crates/hardware/src", "crates/analysis/src"] {
        scan(&root.join(folder), &mut structs);
    }
    let keys_of = |names: &[&str]| {
        let mut keys = Vec::new();
        names.iter().for_each(|name| add_keys(name, "", &structs, &mut keys));
        keys
    };
    RESULTS.map(|(commands, names)| (commands, keys_of(names))).into()
}

#[test]
fn the_json_reference_is_up_to_date() -> std::fmt::Result {
    let mut page = INTRODUCTION.to_owned();
    for (commands, keys) in sections() {
        writeln!(page, "\n## {commands}\n\n| key | meaning |\n|---|---|")?;
        keys.iter().try_for_each(|(key, doc)| writeln!(page, "| `{key}` | {doc} |"))?;
    }
    check_page("json.md", "JSON keys", &page);
    Ok(())
}

fn printed_keys(value: &Value, path: &str, keys: &mut Vec<String>) {
    match value {
        Value::Array(items) => items.iter().for_each(|item| printed_keys(item, &format!("{path}[]"), keys)),
        Value::Object(object) => {
            for (key, value) in object {
                let path = if path.is_empty() { key.clone() } else { format!("{path}.{key}") };
                printed_keys(value, &path, keys);
                keys.push(path);
            }
        }
        _ => {}
    }
}

#[test]
fn the_json_reference_has_every_key_that_a_run_prints() {
    let (sections, folder) = (sections(), tempfile::tempdir().unwrap());
    let path = |name: &str| folder.path().join(name).display().to_string();
    std::fs::write(path("in"), "payload").unwrap();
    let mut missing = Vec::new();
    for (command, flags) in [
        ("link", "frames=1 frame_bytes=50"),
        ("link", "input=@in"),
        ("tx", "frames=1 frame_bytes=50 record=@sent"),
        ("emulate", "replay=@sent record=@heard"),
        ("rx", "replay=@heard"),
        ("sweep", "repeats=1"),
        ("check", "frame_bytes=50"),
        ("theory", "snr_db=10 nt=2 psk=2 pair=01:00,10:00"),
        ("ber", "power_dbm=-20 trials=100"),
        ("curve", "vary=power=0 frames=1 frame_bytes=50"),
    ] {
        let flag = |(name, value): (&str, &str)| {
            (name.into(), FlagValue::Text(value.strip_prefix('@').map_or(value.into(), path)))
        };
        let call = Call {
            flags: flags.split(' ').filter_map(|flag| flag.split_once('=')).map(flag).collect(),
            ..Call::default()
        };
        let mut json = call.run(command, &Cancel::new()).unwrap().json;
        let has_settings = ["ber", "curve"].contains(&command);
        json.retain(|key, _| {
            if has_settings { ["points", "interrupted"].contains(&&**key) } else { key != "version" }
        });
        let (_, listed) =
            sections.iter().find(|(commands, _)| commands.split(", ").any(|name| name == command)).unwrap();
        let mut printed = Vec::new();
        printed_keys(&json.into(), "", &mut printed);
        printed.retain(|key| {
            !INTRODUCTION.contains(&format!("`{key}`")) && listed.iter().all(|(known, _)| known != key)
        });
        missing.extend(printed.into_iter().map(|key| format!("{command}: {key}")));
    }
    assert!(missing.is_empty(), "give these keys a documented field in their result: {missing:?}");
}
