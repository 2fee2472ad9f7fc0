//! TOML: whole flowgraphs, and the single values of `--set`. Both give the same text for a value.

use padsm_common::error::{Error, Result, require};
use toml::de::{DeTable, DeValue};

use super::keys;
use crate::text;

/// The flowgraph format that this release writes, and the highest that it reads.
const VERSION: u32 = 1;

/// Calls `add` with each key of a flowgraph, its value, and its file and line.
pub fn read_flowgraph(
    source: &str,
    name: &str,
    mut add: impl FnMut(&str, String, String) -> Result<()>,
) -> Result<()> {
    let line_at = |offset: usize| {
        source.as_bytes()[..offset.min(source.len())].iter().filter(|&&byte| byte == b'\n').count()
    };
    let place = |offset: usize| format!("{name}, line {}", line_at(offset) + 1);
    let root = DeTable::parse(source).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line: String = source.lines().nth(line_at(offset)).unwrap_or("").trim().chars().take(80).collect();
        let fix = match error.message().contains("duplicate") {
            true => "keep one of the two",
            false => "write [section] or key = value, with words and units in straight quotes, as in power = \"0 dBm\"",
        };
        let line = line.replace(char::is_control, " ");
        Error::Invalid(format!("{}: cannot read `{line}` ({}); {fix}", place(offset), error.message()))
    })?;

    // Check the version first, because a later format may have keys that this release does not know.
    let mut items: Vec<_> = root.get_ref().iter().collect();
    items.sort_by_key(|(name, _)| (!name.get_ref().eq_ignore_ascii_case("version"), name.span().start));
    for (name, value) in items {
        let (section, origin) = (name.get_ref().to_lowercase(), place(name.span().start));
        match value.get_ref() {
            DeValue::Table(table) => {
                if let Some(advice) = keys::section_advice(&section) {
                    return Err(Error::Invalid(format!("{origin}: unknown section {section:?}; {advice}")));
                }
                for (key, value) in table {
                    add(
                        &format!("{section}.{}", key.get_ref()),
                        spell(value.get_ref()),
                        place(key.span().start),
                    )?;
                }
            }
            version if section == "version" => {
                let version = spell(version);
                require!(
                    version == VERSION.to_string(),
                    "{origin}: the format version is {version:?}, and this padsm reads {VERSION}; use a later padsm"
                );
            }
            _ => {
                let advice = keys::advice(&section);
                return Err(Error::Invalid(format!(
                    "{origin}: the key {section:?} needs a [section] above it; {advice}"
                )));
            }
        }
    }
    Ok(())
}

/// Parses a `--set` value as TOML, as in a flowgraph file. If it is not valid TOML, only any surrounding
/// quotes or brackets are removed. A path is parsed only if it is quoted, because a file may be named `1_0`
/// or `[a]`.
pub fn read_value(text: &str, is_path: bool) -> String {
    if is_path && !text.starts_with(['"', '\'']) {
        return text.into();
    }
    let unwrap = |(open, close)| text.strip_prefix(open)?.strip_suffix(close);
    let line = format!("value = {text}");
    let table = DeTable::parse(&line).ok().filter(|table| table.get_ref().len() == 1);
    let value = table.and_then(|table| table.get_ref().values().next().map(|value| spell(value.get_ref())));
    value.unwrap_or_else(|| {
        [('"', '"'), ('\'', '\''), ('[', ']')].into_iter().find_map(unwrap).unwrap_or(text).into()
    })
}

/// Converts a TOML value to the text that the keys' parsers take. A list loses its outer brackets, and inner
/// lists keep theirs.
fn spell(value: &DeValue) -> String {
    let item = |item: &DeValue| match item {
        DeValue::Array(_) => format!("[{}]", spell(item)),
        _ => spell(item),
    };
    match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map_or(number.to_string(), |n| n.to_string()),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(items) => text::list(items.iter().map(|each| item(each.get_ref()))),
        DeValue::Table(_) => "a table".into(),
    }
}
