//! Steps of training, and the judgement of a network on the held-out rows.

use super::adam::Pace;
use super::best::Best;
use super::course::{BATCH, Course};
use super::lanes::{LANES, lane};
use super::objective::{self, Target};
use super::parameters::{Gradients, Parameters};
use super::student::Student;
use super::teacher::Teacher;
use crate::numeric::product::add_scaled;
use crate::quantize::{Latent, Quantized};
use anyhow::{Result, ensure};
use rayon::prelude::*;
use std::fmt;
use ufo_ir::format::top_class;

/// The inputs behind each layer's means, and behind its curvatures.
const OBSERVED_INPUTS: usize = 96;
const PROBED_INPUTS: usize = 384;

/// The student's values and the teacher's, on one input per lane.
type Pass = (Vec<Vec<f32>>, Vec<Vec<f32>>);

pub struct Trainer<'a> {
    course: &'a Course<'a>,
    teacher: Teacher<'a>,
    targets: Vec<Target>,
    pub parameters: Parameters,
    best: Best,
    pub network: Quantized,
    /// How the network did before the first step.
    pub first_grade: Grade,
}

/// A network's results on the held-out rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Grade {
    /// The outputs' mean loss, relative to that of the untrained network.
    pub loss: f32,
    /// For a classifier: the percentage of classes that are right, or without labels, the float model's.
    pub top1: Option<f32>,
}

impl<'a> Trainer<'a> {
    pub fn new(course: &'a Course<'a>, start: &Quantized, latents: &[Latent]) -> Result<Self> {
        let targets = objective::targets(course.graph, start, course.classifies);
        let teacher = Teacher::new(course.graph, targets.iter().map(|target| target.float_node));
        let (mut parameters, network) = (Parameters::new(start, latents, &targets), start.clone());
        let best = Best::none(&mut parameters);
        let mut trainer =
            Self { course, teacher, targets, parameters, best, network, first_grade: Grade::default() };
        let (losses, top1) = trainer.examine()?;
        for (target, loss) in trainer.targets.iter_mut().zip(losses) {
            target.normalize(loss);
        }
        trainer.first_grade = Grade { loss: 1.0, top1 };
        trainer.survey()?;
        Ok(trainer)
    }

    /// Measures the means and curvatures that steps rely on.
    fn survey(&mut self) -> Result<()> {
        let (student, course) = (Student::new(&self.network), self.course);
        let first_rows = |count: usize| &course.training[..count.min(course.training.len()) / LANES * LANES];
        let rows = first_rows(OBSERVED_INPUTS);
        for group in rows.as_chunks().0 {
            let values = student.forward(&course.inputs(group, None)?);
            let layers = self.parameters.layers.par_iter_mut();
            layers.for_each(|layer| layer.observe(student.program, &values, rows.len() / LANES));
        }
        let rows = first_rows(PROBED_INPUTS);
        for batch in rows.chunks(BATCH) {
            let probe = |group: &[usize; LANES]| {
                let (values, floats) = self.pass(&student, &course.inputs(group, None)?)?;
                let (mut seeds, mut rng) =
                    (vec![Vec::new(); values.len()], course.rng("probing", [group[0], 0]));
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
        let (student, rows) = (Student::new(&self.network), self.course.batch(step));
        let learn = |(at, group)| self.gradients(&student, &self.course.inputs(group, Some([step, at]))?);
        let parts: Vec<Gradients> =
            rows.as_chunks().0.par_iter().enumerate().map(learn).collect::<Result<_>>()?;
        self.parameters.step(&self.network.program, &parts, BATCH, Pace::at(step, self.course.steps()));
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

    fn pass(&self, student: &Student, inputs: &[f32]) -> Result<Pass> {
        let (floats, values) = rayon::join(|| self.teacher.run(inputs), || student.forward(inputs));
        ensure!(
            self.targets.iter().flat_map(|target| &floats[target.float_node]).all(|x| x.abs() < 1e15),
            "the float model overflows or gives NaN on the data of --finetune; check it, --mean and --std"
        );
        Ok((values, floats))
    }

    /// Grades the network after `epoch`, and keeps it if it is the best that improves on the start.
    pub fn conclude(&mut self, epoch: usize) -> Result<Grade> {
        let grade = self.grade()?;
        if grade.improves_on(self.first_grade) {
            self.best.offer(epoch, grade.loss, &mut self.parameters);
        }
        Ok(grade)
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

    pub fn grade(&self) -> Result<Grade> {
        let (losses, top1) = self.examine()?;
        let outputs = &losses[..self.course.graph.outputs.len()];
        Ok(Grade { loss: outputs.iter().sum(), top1 })
    }

    /// Each target's mean loss on the held-out rows, and the top-1.
    fn examine(&self) -> Result<(Vec<f32>, Option<f32>)> {
        let (student, rows, first) = (Student::new(&self.network), &self.course.held_out, &self.targets[0]);
        let examine = |group: &[usize; LANES]| {
            let (values, floats) = self.pass(&student, &self.course.inputs(group, None)?)?;
            let loss = |target: &Target| {
                target.compare(student.program, &values[target.value.index()], &floats[target.float_node]).0
            };
            let is_right = |&at: &usize| {
                let class = |scores: &[f32]| top_class(&Vec::from_iter(lane(scores, at)));
                let label = self.course.label(group[at]).unwrap_or_else(|| class(&floats[first.float_node]));
                class(&values[first.value.index()]) == label
            };
            Ok((Vec::from_iter(self.targets.iter().map(loss)), (0..LANES).filter(is_right).count()))
        };
        let (mut losses, mut right) = (vec![0.0; self.targets.len()], 0);
        for (sums, count) in rows.as_chunks().0.par_iter().map(examine).collect::<Result<Vec<_>>>()? {
            add_scaled(&mut losses, (rows.len() as f32).recip(), &sums);
            right += count;
        }
        Ok((losses, self.course.classifies.then_some(100.0 * right as f32 / rows.len() as f32)))
    }
}

impl Grade {
    fn improves_on(self, other: Self) -> bool {
        self.loss < other.loss && self.top1 >= other.top1
    }
}

impl fmt::Display for Grade {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "loss {:.3}", self.loss)?;
        self.top1.map_or(Ok(()), |top1| write!(f, ", top-1 {top1:.1}%"))
    }
}
