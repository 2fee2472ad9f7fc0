//! Holds the imports in `src` to the order of `docs/architecture.md`, and keeps the emulator out of reach
//! of the code that has to work on a real radio.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// These see samples and nothing else.
const RECEIVING: [&str; 4] = ["sync", "chain", "selection", "mac"];
/// These know the true channel, or hold something that does.
const EMULATING: [&str; 4] = ["channel", "air", "virtual_radio", "flowgraph"];

/// A path from the crate's root.
type Module = Vec<String>;
type Graph = BTreeMap<Module, BTreeSet<Module>>;

/// The paths that each module's code names, outside comments and tests.
struct Sources(BTreeMap<Module, Vec<Vec<String>>>);

impl Sources {
    fn read() -> Self {
        let mut sources = Self(BTreeMap::new());
        sources.add_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[]);
        sources
    }

    fn add_folder(&mut self, folder: &Path, parent: &[String]) {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let module = match path.file_stem().unwrap().to_str().unwrap() {
                "tests" | "main" => continue,
                "mod" | "lib" => parent.to_vec(),
                name => [parent, &[name.into()]].concat(),
            };
            if path.is_dir() {
                self.add_folder(&path, &module);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                self.0.insert(module, paths(&fs::read_to_string(&path).unwrap()));
            }
        }
    }

    /// The module that defines what `path` names inside `from`, through any re-exports.
    fn resolve(&self, from: &[String], path: &[String]) -> Module {
        let (mut module, mut path, mut followed) = (from.to_vec(), path, BTreeSet::new());
        while let Some((name, rest)) = path.split_first() {
            let has_child =
                |name: &String| self.0.contains_key(&[&module[..], std::slice::from_ref(name)].concat());
            let is_local = |path: &[String]| ["crate", "super"].contains(&&*path[0]) || has_child(&path[0]);
            let import =
                self.0[&module].iter().find(|import| import.last() == Some(name) && is_local(import));
            path = rest;
            match (&**name, import) {
                ("crate", _) => module.clear(),
                ("super", _) => drop(module.pop()),
                _ if has_child(name) => module.push(name.clone()),
                // A module may name its own item by the full path.
                (_, Some(import)) if followed.insert(import) => path = import,
                _ => break,
            }
        }
        module
    }

    /// Which module uses which of its siblings. A module's own submodules count as part of it.
    fn graph(&self) -> Graph {
        let mut graph = Graph::new();
        for (from, paths) in &self.0 {
            for path in paths.iter().filter(|path| ["crate", "super"].contains(&&*path[0])) {
                let to = self.resolve(from, path);
                if let Some(depth) = from.iter().zip(&to).position(|(a, b)| a != b) {
                    graph.entry(from[..=depth].into()).or_default().insert(to[..=depth].into());
                }
            }
        }
        graph
    }
}

/// Every path of two or more names, with each `{..}` list spelled out.
fn paths(source: &str) -> Vec<Vec<String>> {
    let lines = source.lines().take_while(|line| !line.ends_with("mod tests {"));
    let code = lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join(" ");
    let spaced = code.replace("::", " § ");
    let is_word = |sign: char| sign.is_alphanumeric() || sign == '_';
    let pieces = spaced.split_inclusive(|sign| !is_word(sign)).flat_map(|piece| {
        let (word, sign) = piece.split_at(piece.trim_end_matches(|sign| !is_word(sign)).len());
        [word, sign.trim()]
    });
    let (mut found, mut path, mut lists, mut joined) = (Vec::new(), Vec::<String>::new(), Vec::new(), false);
    for token in pieces.filter(|token| !token.is_empty()) {
        match token {
            "§" => {}
            "{" if joined => lists.push(path.clone()),
            word if joined && (word.starts_with(is_word) || word == "*") => path.push(word.into()),
            _ => {
                found.push(std::mem::take(&mut path));
                match token {
                    "," => path = lists.last().cloned().unwrap_or_default(),
                    "}" => drop(lists.pop()),
                    word if word.starts_with(is_word) => path = vec![word.into()],
                    _ => {}
                }
            }
        }
        joined = token == "§" || !lists.is_empty() && ["{", ","].contains(&token);
    }
    found.retain(|path| path.len() > 1);
    found
}

/// All that `start` uses, directly or through others.
fn reach(graph: &Graph, start: &Module) -> BTreeSet<Module> {
    let (mut reached, mut open) = (BTreeSet::new(), vec![start]);
    while let Some(module) = open.pop() {
        open.extend(graph.get(module).into_iter().flatten().filter(|&used| reached.insert(used.clone())));
    }
    reached
}

#[test]
fn each_module_uses_only_those_before_it() {
    let page = include_str!("../docs/architecture.md").lines();
    let rows = page.skip_while(|line| !line.starts_with("| module")).take_while(|line| line.starts_with('|'));
    let order: Vec<_> =
        rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2)).collect();
    let sources = Sources::read();
    let tops = sources.0.keys().filter(|module| module.len() == 1).map(|module| &*module[0]);
    assert_eq!(BTreeSet::from_iter(tops), BTreeSet::from_iter(order.clone()), "src against the table");
    let rank = |module: &Module| order.iter().position(|name| *name == module[0]);
    for (module, used) in sources.graph().iter().filter(|(module, _)| module.len() == 1) {
        used.iter().for_each(|used| assert!(rank(used) < rank(module), "{module:?} uses {used:?}"));
    }
}

#[test]
fn the_receiver_the_selection_and_the_protocol_cannot_reach_the_emulator() {
    let graph = Sources::read().graph();
    for module in RECEIVING {
        let reached = reach(&graph, &vec![module.into()]);
        assert!(!reached.is_empty(), "there is no module {module}");
        assert!(reached.iter().all(|used| !EMULATING.contains(&&*used[0])), "{module} reaches {reached:?}");
    }
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let graph = Sources::read().graph();
    let circling = graph.keys().filter(|&module| reach(&graph, module).contains(module));
    assert_eq!(circling.map(|module| module.join("::")).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn an_import_is_seen_in_a_list_through_a_re_export_and_by_a_relative_path() {
    for sneaky in [
        "use crate::channel::Emulator;",
        "use crate::{math::{a, b}, channel::{self, Setup}};",
        "fn f() { crate::Emulator::new() }",
        "use super::channel::*;",
        "use super::Emulator as Air;",
    ] {
        let mut sources = Sources::read();
        sources.0.get_mut(&vec!["mac".to_owned()]).unwrap().extend(paths(sneaky));
        assert!(sources.graph()[&vec!["mac".to_owned()]].contains(&vec!["channel".to_owned()]), "{sneaky}");
    }
}
