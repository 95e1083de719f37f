//! Steps of training, and validation on the held-out rows.

use super::adam::Schedule;
use super::best::BestEpoch;
use super::data::{BATCH, TrainingData};
use super::lanes::{LANES, lane};
use super::objective::{self, LossTerm};
use super::parameters::{Gradients, Parameters};
use super::student::Student;
use super::teacher::Teacher;
use crate::numeric::linear::add_scaled;
use crate::quantize::{Latent, Quantized};
use anyhow::{Result, ensure};
use rayon::prelude::*;
use std::fmt;
use ufo_ir::format::top_class;

/// The inputs on which each layer's means are measured, and its curvatures.
const OBSERVED_INPUTS: usize = 96;
const PROBED_INPUTS: usize = 384;

/// The student's values and the teacher's, on one input per lane.
type ForwardValues = (Vec<Vec<f32>>, Vec<Vec<f32>>);

pub struct Trainer<'a> {
    data: &'a TrainingData<'a>,
    teacher: Teacher<'a>,
    targets: Vec<LossTerm>,
    pub parameters: Parameters,
    best: BestEpoch,
    pub network: Quantized,
    /// How the network did before the first step.
    pub initial: Validation,
}

/// A network's results on the held-out rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Validation {
    /// The outputs' mean loss, relative to that of the untrained network.
    pub loss: f32,
    /// For a classifier: the percentage of classes that are right, or without labels, the float model's.
    pub top1: Option<f32>,
}

impl<'a> Trainer<'a> {
    pub fn new(data: &'a TrainingData<'a>, start: &Quantized, latents: &[Latent]) -> Result<Self> {
        let targets = objective::targets(data.graph, start, data.classifies);
        let teacher = Teacher::new(data.graph, targets.iter().map(|target| target.float_node));
        let (mut parameters, network) = (Parameters::new(start, latents, &targets), start.clone());
        let best = BestEpoch::none(&mut parameters);
        let mut trainer =
            Self { data, teacher, targets, parameters, best, network, initial: Validation::default() };
        let (losses, top1) = trainer.evaluate()?;
        for (target, loss) in trainer.targets.iter_mut().zip(losses) {
            target.normalize(loss);
        }
        trainer.initial = Validation { loss: 1.0, top1 };
        trainer.measure_statistics()?;
        Ok(trainer)
    }

    /// Measures the means and curvatures that steps rely on.
    fn measure_statistics(&mut self) -> Result<()> {
        let (student, data) = (Student::new(&self.network), self.data);
        let first_rows = |count: usize| &data.training[..count.min(data.training.len()) / LANES * LANES];
        let rows = first_rows(OBSERVED_INPUTS);
        for group in rows.as_chunks().0 {
            let values = student.forward(&data.inputs(group, None)?);
            let layers = self.parameters.layers.par_iter_mut();
            layers.for_each(|layer| layer.observe(student.program, &values, rows.len() / LANES));
        }
        let rows = first_rows(PROBED_INPUTS);
        for batch in rows.chunks(BATCH) {
            let probe = |group: &[usize; LANES]| {
                let (values, floats) = self.pass(&student, &data.inputs(group, None)?)?;
                let (mut seeds, mut rng) =
                    (vec![Vec::new(); values.len()], data.rng("probing", [group[0], 0]));
                for target in &self.targets {
                    seeds[target.value.index()] =
                        target.probe(student.program, &floats[target.float_node], &mut rng);
                }
                Ok(student.backward(values, seeds))
            };
            for part in batch.as_chunks().0.par_iter().map(probe).collect::<Result<Vec<_>>>()? {
                self.parameters.layers.par_iter_mut().for_each(|layer| layer.probe(&part, rows.len()));
            }
        }
        Ok(())
    }

    /// Takes the step with this number, which decides its rows and their augmentation.
    pub fn step(&mut self, step: usize) -> Result<()> {
        let (student, rows) = (Student::new(&self.network), self.data.batch(step));
        let learn = |(at, group)| self.gradients(&student, &self.data.inputs(group, Some([step, at]))?);
        let parts: Vec<Gradients> =
            rows.as_chunks().0.par_iter().enumerate().map(learn).collect::<Result<_>>()?;
        self.parameters.step(&self.network.program, &parts, BATCH, Schedule::at(step, self.data.steps()));
        self.parameters.write(&mut self.network);
        Ok(())
    }

    fn gradients(&self, student: &Student, inputs: &[f32]) -> Result<Gradients> {
        let (values, floats) = self.pass(student, inputs)?;
        let (mut seeds, mut scale_slopes) = (vec![Vec::new(); values.len()], Vec::new());
        for target in &self.targets {
            let (at, integers) = (target.value.index(), &values[target.value.index()]);
            (_, seeds[at]) = target.compare(student.program, integers, &floats[target.float_node]);
            if target.is_output() {
                scale_slopes.push((at, seeds[at].iter().zip(integers).map(|(slope, x)| slope * x).sum()));
            }
        }
        let mut gradients = student.backward(values, seeds);
        scale_slopes.into_iter().for_each(|(at, slope)| gradients[at] = vec![slope]);
        Ok(gradients)
    }

    fn pass(&self, student: &Student, inputs: &[f32]) -> Result<ForwardValues> {
        let (floats, values) = rayon::join(|| self.teacher.run(inputs), || student.forward(inputs));
        ensure!(
            self.targets.iter().flat_map(|target| &floats[target.float_node]).all(|x| x.abs() < 1e15),
            "the float model overflows or gives NaN on the data of --finetune; check it, --mean and --std"
        );
        Ok((values, floats))
    }

    /// Validates the network after `epoch`, and keeps it if it is the best that improves on the start.
    pub fn end_epoch(&mut self, epoch: usize) -> Result<Validation> {
        let validation = self.validate()?;
        if validation.improves_on(self.initial) {
            self.best.offer(epoch, validation.loss, &mut self.parameters);
        }
        Ok(validation)
    }

    /// The best epoch and its network, unless none improved on the start.
    pub fn into_best(mut self) -> Option<(usize, Quantized)> {
        let epoch = self.best.restore(&mut self.parameters)?;
        self.parameters.write(&mut self.network);
        Some((epoch, self.network))
    }

    /// All that a checkpoint must hold.
    pub fn state(&mut self) -> Vec<&mut [f32]> {
        self.parameters.state().into_iter().chain(self.best.state()).collect()
    }

    pub fn validate(&self) -> Result<Validation> {
        let (losses, top1) = self.evaluate()?;
        let outputs = &losses[..self.data.graph.outputs.len()];
        Ok(Validation { loss: outputs.iter().sum(), top1 })
    }

    /// Each target's mean loss on the held-out rows, and the top-1.
    fn evaluate(&self) -> Result<(Vec<f32>, Option<f32>)> {
        let (student, rows, first) = (Student::new(&self.network), &self.data.held_out, &self.targets[0]);
        let evaluate = |group: &[usize; LANES]| {
            let (values, floats) = self.pass(&student, &self.data.inputs(group, None)?)?;
            let loss = |target: &LossTerm| {
                target.compare(student.program, &values[target.value.index()], &floats[target.float_node]).0
            };
            let is_right = |&at: &usize| {
                let class = |scores: &[f32]| top_class(&Vec::from_iter(lane(scores, at)));
                let label = self.data.label(group[at]).unwrap_or_else(|| class(&floats[first.float_node]));
                class(&values[first.value.index()]) == label
            };
            Ok((Vec::from_iter(self.targets.iter().map(loss)), (0..LANES).filter(is_right).count()))
        };
        let (mut losses, mut right) = (vec![0.0; self.targets.len()], 0);
        for (sums, count) in rows.as_chunks().0.par_iter().map(evaluate).collect::<Result<Vec<_>>>()? {
            add_scaled(&mut losses, (rows.len() as f32).recip(), &sums);
            right += count;
        }
        Ok((losses, self.data.classifies.then_some(100.0 * right as f32 / rows.len() as f32)))
    }
}

impl Validation {
    fn improves_on(self, other: Self) -> bool {
        self.loss < other.loss && self.top1 >= other.top1
    }
}

impl fmt::Display for Validation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "loss {:.3}", self.loss)?;
        self.top1.map_or(Ok(()), |top1| write!(f, ", top-1 {top1:.1}%"))
    }
}
