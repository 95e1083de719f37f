//! Standardization of columns whose sizes differ widely. The network computes on standard values,
//! all of about one size, and the client converts to and from them with a scale and an offset.

use crate::float;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// A standard value `x` stands for `scale * x + offset`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unit {
    pub scale: f32,
    pub offset: f32,
}

impl Unit {
    pub const ONE: Self = Self { scale: 1.0, offset: 0.0 };
}

/// The unit of each element of a tensor. The default leaves all as they are.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Units {
    /// Neighbouring elements that share a unit.
    pub run: usize,
    /// One per run, repeated until the tensor ends.
    pub columns: Vec<Unit>,
}

impl Units {
    /// The shortest description of these units, one per element.
    pub fn of_elements(elements: &[Unit]) -> Self {
        let divisors = |count: usize| (1..=count).filter(move |part| count.is_multiple_of(*part));
        let is_run = |run: &usize| elements.chunks(*run).all(|run| run.iter().all(|unit| *unit == run[0]));
        let run = divisors(elements.len()).rfind(is_run).unwrap_or(1);
        let mut columns: Vec<Unit> = elements.iter().step_by(run).copied().collect();
        let period =
            divisors(columns.len()).find(|&period| columns[period..] == columns[..columns.len() - period]);
        columns.truncate(period.unwrap_or(0));
        if columns == [Unit::ONE] { Self::default() } else { Self { run, columns } }
    }

    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }

    pub fn at(&self, element: usize) -> Unit {
        if self.is_empty() { Unit::ONE } else { self.columns[element / self.run % self.columns.len()] }
    }

    /// From the user's numbers to standard values.
    pub fn standardize(&self, values: &mut [f32]) {
        self.convert(values, |x, unit| float::standardized(x, unit.offset, unit.scale));
    }

    /// From standard values to the user's numbers.
    pub fn restore(&self, values: &mut [f32]) {
        self.convert(values, |x, unit| float::restored(x, unit.scale, unit.offset));
    }

    fn convert(&self, values: &mut [f32], convert: impl Fn(f32, Unit) -> f32) {
        for (run, &unit) in values.chunks_mut(self.run.max(1)).zip(self.columns.iter().cycle()) {
            run.iter_mut().for_each(|x| *x = convert(*x, unit));
        }
    }

    /// The least and the greatest number that standard values within `low..=high` stand for.
    pub fn span(&self, (low, high): (f32, f32)) -> (f32, f32) {
        let spans =
            self.columns.iter().map(|unit| (unit.scale * low + unit.offset, unit.scale * high + unit.offset));
        spans.reduce(|all, one| (all.0.min(one.0), all.1.max(one.1))).unwrap_or((low, high))
    }

    pub fn check(&self, volume: usize) -> Result<()> {
        let period = self.run.saturating_mul(self.columns.len());
        ensure!(
            self.is_empty() || period > 0 && volume.is_multiple_of(period),
            "its units do not fit its shape"
        );
        let is_sound = |unit: &Unit| unit.scale.is_normal() && unit.scale > 0.0 && unit.offset.is_finite();
        ensure!(self.columns.iter().all(is_sound), "a unit is not a positive scale with a finite offset");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_and_repeats_are_kept_once_and_conversions_undo_each_other() {
        let (one, other) = (Unit::ONE, Unit { scale: 4.0, offset: 10.0 });
        let units = Units::of_elements(&[one, one, other, other, one, one, other, other]);
        assert_eq!(units, Units { run: 2, columns: vec![one, other] });
        assert!(Units::of_elements(&[one; 6]).is_empty());
        let mut values = [1.0, 2.0, 14.0, 6.0, 3.0, 4.0, 10.0, 18.0];
        units.standardize(&mut values);
        assert_eq!(values, [1.0, 2.0, 1.0, -1.0, 3.0, 4.0, 0.0, 2.0]);
        units.restore(&mut values);
        assert_eq!((values[3], units.span((-1.0, 1.0))), (6.0, (-1.0, 14.0)));
        assert!(units.check(8).is_ok() && units.check(6).is_err());
    }
}
