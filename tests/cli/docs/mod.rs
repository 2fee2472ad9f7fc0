//! The documentation: its commands run and print what it shows, and its links lead somewhere.

mod commands;
mod links;

use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The project's own files and folders. A checkout may hold others, such as a user's results.
const PROJECT: &str =
    "README.md CHANGELOG.md CONTRIBUTING.md benches crates docs examples flowgraphs fuzz hw python src tests";

/// Every text file of the project, with its text. The stored samples of old releases are left out.
fn text_files() -> Vec<(PathBuf, String)> {
    let mut paths = Vec::from_iter(PROJECT.split(' ').map(|name| Path::new(ROOT).join(name)));
    let mut files = Vec::new();
    while let Some(path) = paths.pop() {
        if !path.is_dir() {
            files.extend(fs::read_to_string(&path).map(|text| (path, text)));
        } else if !path.ends_with("tests/stored") {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        }
    }
    files.sort();
    files
}

/// Every Markdown page of the project, with its text.
fn pages() -> Vec<(PathBuf, String)> {
    let is_page = |path: &Path| path.extension().is_some_and(|extension| extension == "md");
    Vec::from_iter(text_files().into_iter().filter(|(path, _)| is_page(path)))
}

/// The contents of a page's fenced code blocks in one language.
fn code_blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    let blocks = page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'));
    blocks.filter_map(move |(name, code)| (name == language).then_some(code))
}
