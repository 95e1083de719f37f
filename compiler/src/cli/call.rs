//! One compilation as flags ask for it, with the files that it writes.

use super::arguments::Arguments;
use super::tables;
use crate::pipeline::sources;
use crate::{Compiled, Model, Options, compile_model};
use anyhow::{Context, Result};
use clap::Parser;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use ufo_io::atomic;
use ufo_io::{ErrorKind, OrKind};
use ufo_ir::files::Place;

pub struct Call {
    pub options: Options,
    output: Option<PathBuf>,
    report: Option<PathBuf>,
    emit_ir: Option<PathBuf>,
}

impl Call {
    pub(super) fn new(arguments: &Arguments, saves: bool) -> Self {
        let (mut options, output) = (arguments.options.clone(), saves.then(|| arguments.output.clone()));
        output.iter().for_each(|plan| options.training.checkpoint_beside(plan));
        Self { options, output, report: arguments.report.clone(), emit_ir: arguments.emit_ir.clone() }
    }

    /// From flags alone, each spelled `--name=value`. Without `--output`, no plan is saved.
    pub fn parse(flags: Vec<OsString>) -> Result<Self> {
        let saves = flags.iter().any(|flag| flag.as_encoded_bytes().starts_with(b"--output="));
        let words = ["ufoc", "model.onnx"].map(OsString::from).into_iter().chain(flags);
        Ok(Self::new(&Arguments::try_parse_from(words).or_kind(ErrorKind::Input)?, saves))
    }

    /// Also says where the weights went, if the plan was saved.
    pub fn run(&self, model: Model) -> Result<(Compiled, Option<Place>)> {
        let weights = self.output.as_deref().map(Place::beside).transpose()?.map(|place| place.weights);
        let outputs = [&self.output, &weights, &self.report, &self.options.training.checkpoint];
        let outputs = Vec::from_iter(outputs.into_iter().filter_map(Option::as_deref));
        sources(model, &self.options).ensure_spared(&outputs)?;
        atomic::check_all_writable(&outputs)?;
        let compiled = compile_model(model, &self.options)?;
        self.options.progress.check()?;
        self.emit_ir.iter().try_for_each(|folder| emit_ir(&compiled, folder))?;
        if let Some(path) = &self.report {
            let json = path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("json"));
            atomic::write(
                path,
                if json { compiled.report.to_json() } else { compiled.report.to_html() }.as_bytes(),
            )?;
        }
        let place = self.output.as_ref().map(|path| compiled.save_pair(path)).transpose()?;
        self.options.training.remove_checkpoint()?;
        Ok((compiled, place))
    }
}

fn emit_ir(compiled: &Compiled, folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder)
        .with_context(|| format!("cannot make the folder {}", folder.display()))?;
    let quantized = format!("{}\n{}", compiled.quantized, tables::commented(&compiled.report.choices_text()));
    let stages = (1..).zip(&compiled.stages).map(|(number, stage)| {
        let text = format!("{:#}\n{}", stage.plan.program, tables::commented(&tables::costs(&stage.plan)));
        (folder.join(format!("{number}-{}.ir", stage.name)), text)
    });
    let dumps = Vec::from_iter([(folder.join("0-quantized.ir"), quantized)].into_iter().chain(stages));
    compiled.sources.ensure_spared(dumps.iter().map(|(path, _)| path))?;
    dumps.iter().try_for_each(|(path, text)| atomic::write(path, text.as_bytes()))
}
