//! Links between pages, and the pages that the source names.

use std::fs;
use std::path::Path;

use super::{ROOT, pages, text_files};

/// A page's lines outside its code blocks.
fn prose(page: &str) -> impl Iterator<Item = &str> {
    page.split("```").step_by(2).flat_map(str::lines)
}

/// The anchor that GitHub gives to a heading.
fn anchor(heading: &str) -> String {
    let kept = heading.trim_start_matches('#').trim().chars();
    let kept = String::from_iter(kept.filter(|&letter| letter.is_alphanumeric() || " -_".contains(letter)));
    kept.to_lowercase().replace(' ', "-")
}

/// Whether `link`, a relative path with an optional `#anchor`, leads anywhere from the file `from`.
fn resolves(from: &Path, link: &str) -> bool {
    let (path, wanted) = link.split_once('#').unwrap_or((link, ""));
    let target = if path.is_empty() { from.to_owned() } else { from.with_file_name(path) };
    let has_anchor = |page: String| prose(&page).any(|line| line.starts_with('#') && anchor(line) == wanted);
    target.exists() && (wanted.is_empty() || fs::read_to_string(target).is_ok_and(has_anchor))
}

#[test]
fn every_link_and_anchor_in_the_pages_exists() {
    let (mut count, mut broken) = (0, Vec::new());
    for (path, page) in pages() {
        let links = prose(&page).flat_map(|line| line.split("](").skip(1));
        for link in links.filter_map(|rest| rest.split(')').next()).filter(|link| !link.contains("://")) {
            count += 1;
            if !resolves(&path, link) {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(count > 200 && broken.is_empty(), "of {count} links, these are broken: {broken:#?}");
}

#[test]
fn every_page_or_picture_that_a_file_names_exists() {
    let readme = Path::new(ROOT).join("README.md");
    let (mut count, mut missing) = (0, Vec::new());
    for (path, text) in text_files() {
        let words = text.split(|letter: char| !letter.is_alphanumeric() && !"/.#-_".contains(letter));
        let names = words.map(|word| word.trim_start_matches(['.', '/']).trim_end_matches('.'));
        for name in names.filter(|name| name.starts_with("docs/") && name.contains('.')) {
            count += 1;
            if !resolves(&readme, name) {
                missing.push(format!("{}: {name}", path.display()));
            }
        }
    }
    assert!(count > 50 && missing.is_empty(), "of {count} names, these are missing: {missing:#?}");
}

#[test]
fn the_readme_links_to_every_page() {
    let readme = fs::read_to_string(Path::new(ROOT).join("README.md")).unwrap();
    for (path, _) in pages() {
        let name = path.strip_prefix(ROOT).unwrap().to_str().unwrap();
        assert!(!name.starts_with("docs/") || readme.contains(&format!("]({name})")), "{name} is not listed");
    }
}
