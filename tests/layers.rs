//! Imports run one way: among the modules of the crate, and among the parts of the engine.

use std::fs;
use std::path::{Path, PathBuf};

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// A file without its comments and its tests.
fn code(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    let lines = text.split("#[cfg(test)]\nmod tests").next().unwrap().lines();
    lines.map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join("\n")
}

fn words(code: &str) -> impl Iterator<Item = &str> {
    code.split(|letter: char| !letter.is_alphanumeric() && letter != '_').filter(|word| !word.is_empty())
}

/// The modules that a file declares, in layers. A blank line begins the next.
fn layers(file: &Path) -> Vec<Vec<String>> {
    let text = fs::read_to_string(file).unwrap();
    let declared = |line: &str| {
        Some(line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';')?.to_owned())
    };
    let layers = text.split("\n\n").map(|paragraph| Vec::from_iter(paragraph.lines().filter_map(declared)));
    layers.filter(|layer| !layer.is_empty()).collect()
}

/// The files of a module, each with how many modules deep it lies in that.
fn files(module: &Path, depth: usize) -> Vec<(PathBuf, usize)> {
    let own = [module.with_extension("rs"), module.join("mod.rs")].into_iter().filter(|file| file.is_file());
    let entries = fs::read_dir(module).into_iter().flatten().map(|entry| entry.unwrap().path());
    let inner = entries.filter(|path| path.is_file() && !path.ends_with("mod.rs"));
    let folders = fs::read_dir(module).into_iter().flatten().map(|entry| entry.unwrap().path());
    let inner = inner
        .map(|file| (file, depth + 1))
        .chain(folders.filter(|path| path.is_dir()).flat_map(|path| files(&path, depth + 1)));
    own.map(|file| (file, depth)).chain(inner).collect()
}

/// Every place where a module of `folder` names one that is not in its own layer or an earlier one.
fn upward_paths(folder: &Path, root: &str, prefix: &str) -> Vec<String> {
    let (layers, mut faults) = (layers(&folder.join(root)), Vec::new());
    assert!(layers.len() > 5, "{layers:?}");
    for (height, layer) in layers.iter().enumerate() {
        let allowed = layers[..=height].concat();
        for module in layer.iter().filter(|module| !["fixture", "models"].contains(&module.as_str())) {
            let files = files(&folder.join(module), 0);
            assert!(!files.is_empty(), "{module}");
            for (file, depth) in files {
                let code = code(&file);
                // A name from the root is no way round: it is not a module's. Nor is a path through `super`.
                let named = code.split(prefix).skip(1).filter_map(|rest| words(rest).next());
                let upward = named.filter(|name| !allowed.iter().any(|module| module == name));
                let escapes = code.contains(&"super::".repeat(depth + 1)).then_some("super");
                faults.extend(upward.chain(escapes).map(|name| format!("{} uses {name}", file.display())));
            }
        }
    }
    faults
}

#[test]
fn a_module_uses_only_those_before_it() {
    // The option setters name public types for their users.
    let faults = upward_paths(&source(), "lib.rs", " crate::");
    assert_eq!(faults, [""; 0]);
}

#[test]
fn a_part_of_the_engine_uses_only_those_before_it() {
    assert_eq!(upward_paths(&source().join("engine"), "mod.rs", "crate::engine::"), [""; 0]);
}

#[test]
fn a_part_of_the_engine_shares_no_field_and_only_its_own_folder_adds_methods_to_it() {
    let engine = source().join("engine");
    let parts = layers(&engine.join("mod.rs")).concat();
    let parts = Vec::from_iter(parts.iter().filter(|part| engine.join(part).is_dir()));
    assert!(parts.len() > 5, "{parts:?}");
    for part in parts {
        let name = part[..1].to_uppercase() + &part[1..];
        let definition = code(&engine.join(part).join("mod.rs"));
        let fields =
            definition.split_once(&format!("struct {name} {{")).unwrap().1.split_once("\n}").unwrap().0;
        assert!(words(fields).all(|word| word != "pub"), "{name} has a field that is not private");
        for (file, _) in
            files(&source(), 0).into_iter().filter(|(file, _)| !file.starts_with(engine.join(part)))
        {
            assert!(!code(&file).contains(&format!("impl {name} {{")), "{} adds to {name}", file.display());
        }
    }
}
