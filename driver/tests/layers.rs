//! Keeps the driver's modules in layers: each imports only from those below it.

use std::fs;
use std::path::{Path, PathBuf};

/// From the bottom up.
const LAYERS: [&str; 9] = [
    "base",
    "member",
    "storage",
    "engines",
    "catalog",
    "array",
    "rescue",
    "supervisor",
    "export",
];

/// The same inside `log`.
const LOG_LAYERS: &str = "version segment extent format plan store segments map recency scatter \
    buffers readers throttle schedule state space leaves losses tail slot_map load prefill \
    tasks scheduler clients jobs open engine rescue fuzzing";

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|e| e.unwrap().path());
    let expand = |path: PathBuf| {
        if path.is_dir() {
            sources(&path)
        } else {
            vec![path]
        }
    };
    entries.flat_map(expand).collect()
}

/// What is wrong with the imports of the module at `module`, a path from the crate's root.
fn violations(module: &[&str], text: &str) -> Vec<String> {
    let rank = |name: &str| LAYERS.iter().position(|layer| *layer == name);
    let Some(own) = rank(module[0]) else {
        return vec![format!("{} is no layer", module[0])];
    };
    let lines = text.lines().filter(|line| !line.trim().starts_with("//"));
    let words =
        lines.flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c)));
    let is_wrong = |word: &&str| {
        let parts: Vec<_> = word.split("::").collect();
        let ups = parts.iter().take_while(|part| **part == "super").count();
        let path = match parts[..] {
            ["crate", _, ..] => parts[1..].to_vec(),
            ["super", _, ..] => {
                [&module[..module.len().saturating_sub(ups)], &parts[ups..]].concat()
            }
            _ => return false,
        };
        let in_log = |path: &[&str]| match path {
            ["engines", "log", part, ..] => LOG_LAYERS
                .split_whitespace()
                .position(|it| it == *part)
                .or(Some(usize::MAX)),
            _ => None,
        };
        // What the root exports may come from any layer, so only those above the array may use it.
        let layer = rank(path[0]).or(rank("supervisor")).unwrap();
        let inside_engine = module[0] == "engines" && module.len() > 1;
        layer > own
            || (inside_engine && layer == own && path.get(1) != module.get(1))
            || (module[0] == "array" && path[0] == "engines")
            || (in_log(module).is_some() && in_log(&path) > in_log(module))
    };
    words.filter(is_wrong).map(String::from).collect()
}

#[test]
fn no_module_imports_from_above_and_no_engine_from_another() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut wrong, mut checked) = (Vec::new(), 0);
    for file in sources(&root) {
        let name = file.strip_prefix(&root).unwrap().with_extension("");
        let name = name.to_str().unwrap();
        let module: Vec<_> = name.trim_end_matches("/mod").split('/').collect();
        if module != ["lib"] {
            // Inside a module of tests, `super` is one step nearer.
            let text = fs::read_to_string(&file).unwrap();
            let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let found = violations(&module, text).into_iter();
            wrong.extend(found.map(|import| format!("{name}: {import}")));
            checked += 1;
        }
    }
    assert!(checked > 50 && wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_wrong_import_does_not_slip_through() {
    let ring = ["engines", "ring", "plan"];
    for wrong in [
        "use crate::catalog::plan::Plan;",
        "use crate::engines::{cache, striped};",
        "let _ = super::super::cache::plan();",
        "use crate::Scheme;",
        "use crate::{array::Array};",
    ] {
        assert_eq!(violations(&ring, wrong).len(), 1, "{wrong}");
    }
    assert_eq!(
        violations(&["array", "scrub"], "use crate::engines::log::Log;").len(),
        1
    );
    assert_eq!(
        violations(&["engines", "log", "map"], "use super::state::State;").len(),
        1
    );
    let right = "use super::Ring;\nuse crate::member::Member;\nuse crate::engines::ring::Shape;";
    assert_eq!(violations(&ring, right), [""; 0]);
}
