//! Holds `src` to the order of the table in `docs/architecture.md`.

use std::fs;
use std::path::{Path, PathBuf};

fn order() -> Vec<&'static str> {
    let page = include_str!("../docs/architecture.md").lines();
    let rows = page.skip_while(|line| !line.starts_with("| module")).take_while(|line| line.starts_with('|'));
    rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2)).collect()
}

/// The Rust files at or below `path`, but for those of tests.
fn sources(path: &Path) -> Vec<PathBuf> {
    if path.file_stem().is_some_and(|stem| stem == "tests") {
        Vec::new()
    } else if path.is_dir() {
        fs::read_dir(path).unwrap().flat_map(|entry| sources(&entry.unwrap().path())).collect()
    } else {
        Vec::from_iter(path.extension().is_some_and(|extension| extension == "rs").then(|| path.into()))
    }
}

/// The word after each `crate::`, outside comments and tests.
fn used(source: &str) -> impl Iterator<Item = &str> {
    let code = source.lines().take_while(|line| !line.ends_with("mod tests {"));
    code.filter(|line| !line.trim_start().starts_with("//"))
        .flat_map(|line| line.split("crate::").skip(1))
        .map(|path| path.split(|sign: char| !sign.is_alphanumeric() && sign != '_').next().unwrap())
}

#[test]
fn each_module_uses_only_those_before_it() {
    let (order, root) = (order(), Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    let mut unseen = order.clone();
    for file in sources(&root) {
        let top = Path::new(file.strip_prefix(&root).unwrap().iter().next().unwrap());
        let module = top.file_stem().unwrap().to_str().unwrap();
        if ["lib", "main"].contains(&module) {
            continue;
        }
        let Some(rank) = order.iter().position(|name| *name == module) else {
            panic!("the table has no row for {module}");
        };
        unseen.retain(|name| *name != module);
        // A name that the crate's root re-exports is refused too, since it hides its module.
        for name in used(&fs::read_to_string(&file).unwrap()) {
            assert!(order[..=rank].contains(&name), "{} uses crate::{name}", file.display());
        }
    }
    assert!(unseen.is_empty(), "the table lists {unseen:?}, which src lacks");
}
