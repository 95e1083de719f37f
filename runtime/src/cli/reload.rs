//! A server's files: reading them at its start, and again while it runs.
//!
//! Each part is reloaded by itself, so a broken model does not keep a token from being revoked.

use super::arguments::Arguments;
use super::options;
use crate::session::DEFAULT_NAME;
use crate::{Fingerprint, Model, Note, Server, Token};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use ufo_io::ErrorKind;
use ufo_ir::files::{Place, load_unproven_pair};

/// Knows a server's files, and what they held when they were last read.
pub struct Reloader {
    pub(super) arguments: Arguments,
    /// By model. One whose files are the same keeps its connections.
    checksums: BTreeMap<String, blake3::Hash>,
    /// With TLS.
    pub fingerprint: Option<Fingerprint>,
}

impl Reloader {
    pub(super) fn new(arguments: Arguments) -> Self {
        Self { arguments, checksums: BTreeMap::new(), fingerprint: None }
    }

    /// Every model in the files. At the start, a broken one is an error.
    pub(super) fn first_models(&mut self) -> Result<Vec<Model>> {
        let mut models = Vec::new();
        for (name, path) in self.plans()? {
            self.checksums.insert(name.clone(), self.checksum(&path));
            models.push(self.load(&name, &path)?);
        }
        Ok(models)
    }

    /// Says what changed, and warns of each file that is left as it was.
    pub fn reload(&mut self, server: &Server) -> Vec<Note> {
        let kept = |what: &str, error: anyhow::Error| Note::warning(format!("{what}: {error:#}"));
        let mut notes = Vec::new();
        notes.extend(
            self.reload_tokens(server).unwrap_or_else(|error| Some(kept("the old tokens stay", error))),
        );
        notes.extend(
            self.reload_tls(server).unwrap_or_else(|error| Some(kept("the old certificates stay", error))),
        );
        match self.plans() {
            Err(error) => notes.push(kept("the old models stay", error)),
            Ok(plans) => {
                for (name, _) in self.checksums.extract_if(.., |name, _| !plans.contains_key(name)) {
                    server.remove_model(&name);
                    notes.push(Note::info(format!("withdrew the model {name}")));
                }
                for (name, path) in plans {
                    let fate =
                        if self.checksums.contains_key(&name) { "stays as it was" } else { "is not offered" };
                    let failure =
                        |error| Some(kept(&format!("the model {} {fate}", name.escape_debug()), error));
                    notes.extend(self.reload_model(server, &name, &path).unwrap_or_else(failure));
                }
            }
        }
        server.metrics.reload(!notes.iter().any(Note::is_warning));
        notes
    }

    fn reload_tokens(&self, server: &Server) -> Result<Option<Note>> {
        let Some(path) = &self.arguments.security.token_file else { return Ok(None) };
        let tokens = Token::load_any(path)?;
        let count = if tokens.is_empty() {
            "none, so no client is admitted".into()
        } else {
            tokens.len().to_string()
        };
        server.set_tokens(tokens);
        Ok(Some(Note::info(format!("the number of tokens in {}: {count}", path.display()))))
    }

    fn reload_tls(&mut self, server: &Server) -> Result<Option<Note>> {
        let identity = self.fingerprint.map(|_| options::stored_identity(&self.arguments)).transpose()?;
        let Some(identity) = identity.flatten() else { return Ok(None) };
        let fingerprint = identity.fingerprint();
        server.set_tls(options::server_tls(&self.arguments.security, identity)?);
        let is_new = self.fingerprint.replace(fingerprint) != Some(fingerprint);
        Ok(is_new.then(|| Note::info(format!("new TLS fingerprint {fingerprint}"))))
    }

    fn reload_model(&mut self, server: &Server, name: &str, path: &Path) -> Result<Option<Note>> {
        let checksum = self.checksum(path);
        if self.checksums.get(name) == Some(&checksum) {
            return Ok(None);
        }
        let model = self.load(name, path)?;
        let note = Note::info(format!("loaded the model {name}, with the plan {}", model.plan().identity()));
        server.set_model(model)?;
        self.checksums.insert(name.into(), checksum);
        Ok(Some(note))
    }

    /// By name. There are none for a model from memory.
    fn plans(&self) -> Result<BTreeMap<String, PathBuf>> {
        let name = |path: &Path| path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let Some(folder) = &self.arguments.service.models else {
            let lone = |path: &PathBuf| {
                (
                    Some(name(path)).filter(|name| Model::is_name(name)).unwrap_or(DEFAULT_NAME.into()),
                    path.clone(),
                )
            };
            return Ok(self.arguments.plan.iter().map(lone).collect());
        };
        let paths = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let paths: Vec<PathBuf> = paths
            .with_context(|| ErrorKind::Model.says(format!("cannot read the folder {}", folder.display())))?;
        // Programs that copy a file hide it until it is whole.
        let is_plan = |path: &PathBuf| {
            path.extension().is_some_and(|found| found == "bin") && !name(path).starts_with('.')
        };
        let plans = BTreeMap::from_iter(paths.into_iter().filter(is_plan).map(|path| (name(&path), path)));
        ensure!(
            !plans.is_empty(),
            ErrorKind::Model
                .says(format!("{} holds no NAME.bin; put plans and their weights there", folder.display()))
        );
        Ok(plans)
    }

    fn load(&self, name: &str, path: &Path) -> Result<Model> {
        let (plan, weights) = load_unproven_pair(path, self.arguments.weights.as_deref())?;
        match Model::new(name, plan, weights) {
            Err(error) if self.arguments.service.models.is_some() => {
                Err(error.context(path.display().to_string()))
            }
            other => other,
        }
    }

    /// Of the plan and of every file that may hold its weights. What cannot be read fails later, with a reason.
    fn checksum(&self, plan: &Path) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new();
        let weights =
            self.arguments.weights.clone().map_or(Place::candidates(plan).into(), |path| vec![path]);
        // A pipe can be read only once.
        for path in weights.iter().map(PathBuf::as_path).chain([plan]).filter(|path| path.is_file()) {
            std::fs::File::open(path).and_then(|file| hasher.update_reader(file).map(drop)).ok();
        }
        hasher.finalize()
    }
}
