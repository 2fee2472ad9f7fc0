//! Generates `docs/reference/keys.md` from the table, and checks that the page is up to date.

use std::fmt::Write;

use super::{Builder, keys};
use crate::results::plain;

const INTRODUCTION: &str = "\
# Keys

<!-- Generated from src/settings/keys by `UPDATE_DOCS=1 cargo test --lib settings::reference`. -->

Every key of a [flowgraph](../flowgraphs.md). `--set section.key=value` sets any of them, and some have a flag.
[Values](../flowgraphs.md#values) gives the forms that numbers and lists may take. A build without SoapySDR accepts the
keys of a real radio and switch unread.
";

const ENVIRONMENTS: &str = "
## Environments

`auto` in `[geometry]` takes these values. The environment `custom` has to set all of them but the last two.

| key | office | factory | canyon |
|---|---|---|---|
";

fn page() -> Result<String, std::fmt::Error> {
    let mut page = INTRODUCTION.to_owned();
    for (heading, entries) in keys::AREAS {
        writeln!(page, "\n## {heading}\n\n| key | default | values | meaning |\n|---|---|---|---|")?;
        for key in entries {
            let flag = key.flag.map(|flag| format!(", `--{}`", flag.long)).unwrap_or_default();
            let values = key.syntax.describe().replace("true, false, on, off", "true, false");
            writeln!(page, "| `{}`{flag} | `{}` | {values} | {} |", key.name, key.default, key.help())?;
        }
    }
    page += ENVIRONMENTS;
    let places = ["office", "factory", "canyon"].map(|name| {
        let mut builder = Builder::default();
        builder.add_settings(&[format!("channel.environment={name}")]).unwrap();
        builder.geometry()
    });
    for key in places[0].keys() {
        writeln!(page, "| `{key}` | {} |", places.each_ref().map(|place| plain(&place[key])).join(" | "))?;
    }
    Ok(page)
}

#[test]
fn the_key_reference_is_up_to_date() {
    let (path, page) = (concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/keys.md"), page().unwrap());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    let is_current = std::fs::read_to_string(path).unwrap() == page;
    assert!(is_current, "run `UPDATE_DOCS=1 cargo test --lib settings::reference`");
}
