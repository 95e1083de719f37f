//! Imports between the modules of one folder run one way.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

type Module = Vec<String>;

/// Every file below `folder`, with its module's path.
fn sources(folder: &Path, module: &[String]) -> Vec<(Module, PathBuf)> {
    let entry = |path: PathBuf| {
        let name = path.file_stem().unwrap().to_string_lossy().into_owned();
        let inner = [module, std::slice::from_ref(&name)].concat();
        match name.as_str() {
            "tests" => Vec::new(),
            _ if path.is_dir() => sources(&path, &inner),
            "mod" | "lib" | "main" => vec![(module.to_vec(), path)],
            _ => vec![(inner, path)],
        }
    };
    folder.read_dir().unwrap().flat_map(|found| entry(found.unwrap().path())).collect()
}

/// The paths that a file names from `crate` or `super`, comments and tests aside.
fn imports(module: &[String], text: &str) -> Vec<Module> {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code: String = code.lines().filter(|line| !line.trim().starts_with("//")).collect();
    let names = |text: &str| -> Module {
        let end = text.find(|c: char| !c.is_alphanumeric() && !"_:".contains(c)).unwrap_or(text.len());
        text[..end].split("::").filter(|name| !name.is_empty()).map(String::from).collect()
    };
    let mut found = Vec::new();
    for (root, base) in [("crate::", &[][..]), ("super::", &module[..module.len().saturating_sub(1)])] {
        for rest in code.split(root).skip(1) {
            let items = rest
                .strip_prefix('{')
                .map_or(vec![rest], |list| list.split('}').next().unwrap().split(',').collect());
            found.extend(items.into_iter().map(|item| [base, &names(item.trim())].concat()));
        }
    }
    found
}

#[test]
fn no_modules_import_each_other() {
    for root in ["io/src", "ir/src", "core/src", "compiler/src", "runtime/src"] {
        let files = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(root), &[]);
        let mut edges: BTreeMap<Module, BTreeSet<Module>> = BTreeMap::new();
        for (module, path) in &files {
            for target in imports(module, &std::fs::read_to_string(path).unwrap()) {
                // Where the two paths part, they name two modules of one folder.
                if let Some(at) = module.iter().zip(&target).position(|(a, b)| a != b) {
                    edges.entry(module[..=at].to_vec()).or_default().insert(target[..=at].to_vec());
                }
            }
        }
        assert!(edges.len() > 5, "{root} was not understood");
        while let Some(leaf) = edges.iter().find(|(_, to)| to.iter().all(|to| !edges.contains_key(to))) {
            edges.remove(&leaf.0.clone());
        }
        assert!(edges.is_empty(), "in {root}, a cycle is among {edges:?}");
    }
}
