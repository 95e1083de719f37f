//! What calibration decided at each node, so that the same model at another length can decide the same.
//!
//! Equal decisions give equal scales, and a layer between equal scales needs no weights of its own. A decision
//! is found only where all that it rests on is unchanged. Elsewhere it is made anew, which costs space but no accuracy.

use crate::frontend::float::Graph;
use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::mem::discriminant;
use std::sync::Arc;

/// A hash of a node's identity, and of what a decision at it rests on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key(u64);

impl Key {
    /// Per node: its name and kind, and its place among those that have the same.
    pub fn of_nodes(graph: &Graph) -> Vec<Self> {
        let kinds =
            Vec::from_iter(graph.nodes.iter().map(|node| Self(0).and((&node.name, discriminant(&node.op)))));
        let mut counts = HashMap::<Self, usize>::new();
        let places = Vec::from_iter(
            kinds.iter().map(|&kind| *counts.entry(kind).and_modify(|last| *last += 1).or_default()),
        );
        kinds.iter().zip(places).map(|(kind, place)| kind.and((place, counts[kind]))).collect()
    }

    pub fn and(self, more: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        (self.0, more).hash(&mut hasher);
        Self(hasher.finish())
    }

    pub fn and_floats(self, floats: &[f32]) -> Self {
        self.and(bytemuck::cast_slice::<f32, u32>(floats))
    }

    /// A run of equal scales counts as one, since a tensor may have a channel for each position.
    pub fn and_scales(self, scales: &[f32]) -> Self {
        self.and_floats(&Vec::from_iter(scales.chunk_by(|a, b| a == b).map(|run| run[0])))
    }
}

/// Each kind of decision is a type of its own.
#[derive(Clone, Default)]
pub struct Decisions(HashMap<(Key, TypeId), Arc<dyn Any + Send + Sync>>);

impl Decisions {
    pub fn get<T: Any + Clone>(&self, key: Key) -> Option<T> {
        self.0.get(&(key, TypeId::of::<T>()))?.downcast_ref().cloned()
    }

    pub fn insert<T: Any + Send + Sync>(&mut self, key: Key, decision: T) {
        self.0.insert((key, TypeId::of::<T>()), Arc::new(decision));
    }
}
