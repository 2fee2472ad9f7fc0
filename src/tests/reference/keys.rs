//! `docs/reference/keys.md`, from the table of keys.

use std::fmt::Write;

use super::{cell, check_page};
use crate::results::plain;
use crate::settings::{Builder, keys};

const INTRODUCTION: &str = "\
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
            writeln!(page, "| `{}`{flag} | `{}` | {values} | {} |", key.name, key.default, cell(key.help()))?;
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
    check_page("keys.md", "Keys", &page().unwrap());
}
