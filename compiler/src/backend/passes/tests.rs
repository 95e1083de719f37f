//! Runs the files in `compiler/filetests`: a program, a line `; after PASS`, and what must come out.

use super::ALL;
use crate::backend::rings;
use ufo_ir::program::Program;
use ufo_ir::verify;

#[test]
fn filetests() {
    let mut tested = Vec::new();
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/filetests")).unwrap() {
        let path = entry.unwrap().path();
        let text = std::fs::read_to_string(&path).unwrap();
        let (before, after) = text.split_once("; after ").unwrap();
        let (name, expected) = after.split_once('\n').unwrap();
        let (pass, run) = ALL.into_iter().find(|(pass, _)| pass.to_string() == name.trim()).unwrap();
        let before: Program = before.parse().unwrap();
        verify::program(&before).unwrap_or_else(|error| panic!("{path:?}: {error:#}"));
        let mut result = run(&before);
        rings::assign(&mut result).unwrap();
        verify::program(&result).unwrap_or_else(|error| panic!("{path:?}: {error:#}"));
        assert!(result == expected.parse().unwrap(), "{path:?} gives\n{result}");
        tested.push(pass);
    }
    assert!(ALL.iter().all(|(pass, _)| tested.contains(pass)));
}
