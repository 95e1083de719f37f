//! The integer program: one option from each group, for the least loss within a budget.
//!
//! `good_lp` solves it under a time limit. On near-identical layers that solver can stall or stop
//! short, so its answer only bounds an exact dynamic program, which always finishes, and with the
//! same result whatever the clock did.

use good_lp::{Expression, ProblemVariables, Solution, SolverModel, WithTimeLimit, microlp, variable};

const SOLVER_SECONDS: f64 = 0.25;

#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub cost: u64,
    pub loss: f64,
}

/// The index of each group's option; `None` if even the cheapest ones do not fit.
pub fn solve(groups: &[Vec<Item>], budget: u64) -> Option<Vec<usize>> {
    let useful: Vec<Vec<(usize, Item)>> =
        groups.iter().map(|items| frontier(items.iter().copied().enumerate().collect())).collect();
    let items: Vec<Vec<Item>> =
        useful.iter().map(|group| group.iter().map(|option| option.1).collect()).collect();
    let bound = integer_program(&items, budget).map_or(f64::INFINITY, |picks| total(&items, &picks).loss);
    let picks = dynamic_program(&items, budget, bound)?;
    Some(picks.iter().zip(&useful).map(|(&pick, group)| group[pick].0).collect())
}

fn total(groups: &[Vec<Item>], picks: &[usize]) -> Item {
    let picked = || groups.iter().zip(picks).map(|(items, &pick)| items[pick]);
    Item { cost: picked().map(|item| item.cost).sum(), loss: picked().map(|item| item.loss).sum() }
}

/// The options that no other beats in both respects, by rising cost and falling loss.
fn frontier<T>(mut options: Vec<(T, Item)>) -> Vec<(T, Item)> {
    options.sort_by(|a, b| a.1.cost.cmp(&b.1.cost).then(a.1.loss.total_cmp(&b.1.loss)));
    options.dedup_by(|later, kept| later.1.loss >= kept.1.loss);
    options
}

fn integer_program(groups: &[Vec<Item>], budget: u64) -> Option<Vec<usize>> {
    let mut variables = ProblemVariables::new();
    let taken: Vec<Vec<_>> =
        groups.iter().map(|items| variables.add_vector(variable().binary(), items.len())).collect();
    let sum = |of: &dyn Fn(&Item) -> f64| -> Expression {
        groups.iter().flatten().zip(taken.iter().flatten()).map(|(item, &taken)| of(item) * taken).sum()
    };
    // The solver's tolerances are absolute, so both rows are brought near one.
    let typical = groups.iter().map(|items| items[items.len() / 2].loss).sum::<f64>().max(f64::MIN_POSITIVE);
    let mut problem = variables
        .minimise(sum(&|item| (item.loss / typical).min(1e6)))
        .using(microlp)
        .with_time_limit(SOLVER_SECONDS);
    problem.add_constraint(sum(&|item| item.cost as f64 / budget.max(1) as f64).leq(1));
    for group in &taken {
        problem.add_constraint(group.iter().sum::<Expression>().eq(1));
    }
    let solution = problem.solve().ok()?;
    let picks = taken.iter().map(|group| group.iter().position(|&taken| solution.value(taken) > 0.5));
    picks.collect::<Option<Vec<_>>>().filter(|picks| total(groups, picks).cost <= budget)
}

/// Extends the frontier of partial choices group by group, dropping those that cannot fit or beat `bound`.
fn dynamic_program(groups: &[Vec<Item>], budget: u64, bound: f64) -> Option<Vec<usize>> {
    let mut stages = vec![vec![((0, 0), Item { cost: 0, loss: 0.0 })]];
    for (index, items) in groups.iter().enumerate() {
        let least_cost: u64 = groups[index + 1..].iter().map(|items| items[0].cost).sum();
        let least_loss: f64 = groups[index + 1..].iter().map(|items| items[items.len() - 1].loss).sum();
        let extended = stages[index].iter().enumerate().flat_map(|(parent, (_, sum))| {
            items.iter().enumerate().map(move |(pick, item)| {
                ((parent, pick), Item { cost: sum.cost + item.cost, loss: sum.loss + item.loss })
            })
        });
        let hopeful = extended.filter(|(_, sum)| {
            sum.cost + least_cost <= budget && sum.loss + least_loss <= bound * (1.0 + 1e-9)
        });
        stages.push(frontier(hopeful.collect()));
    }
    let (mut at, mut picks) = (stages[groups.len()].len().checked_sub(1)?, vec![0; groups.len()]);
    for (pick, stage) in picks.iter_mut().zip(&stages[1..]).rev() {
        (at, *pick) = stage[at].0;
    }
    Some(picks)
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    fn brute_force(groups: &[Vec<Item>], budget: u64) -> Option<f64> {
        let Some((first, rest)) = groups.split_first() else { return Some(0.0) };
        let losses = first
            .iter()
            .filter_map(|item| Some(item.loss + brute_force(rest, budget.checked_sub(item.cost)?)?));
        losses.min_by(f64::total_cmp)
    }

    #[test]
    fn both_solvers_match_brute_force() {
        let (rng, mut infeasible, mut by_solver) = (&mut StdRng::seed_from_u64(1), 0, 0);
        for _ in 0..100 {
            let item =
                |rng: &mut StdRng| Item { cost: rng.random_range(1..100), loss: rng.random_range(0.0..1e-4) };
            let groups: Vec<Vec<Item>> =
                (0..5).map(|_| (0..rng.random_range(1..6)).map(|_| item(rng)).collect()).collect();
            let budget = rng.random_range(80..350);
            let (picks, best) = (solve(&groups, budget), brute_force(&groups, budget));
            assert_eq!(picks.is_some(), best.is_some());
            let Some((picks, best)) = picks.zip(best) else {
                infeasible += 1;
                continue;
            };
            assert!(
                total(&groups, &picks).cost <= budget && (total(&groups, &picks).loss - best).abs() < 1e-12
            );
            by_solver += usize::from(
                integer_program(&groups, budget)
                    .is_some_and(|picks| total(&groups, &picks).loss < 1.001 * best),
            );
        }
        assert!(infeasible > 5 && by_solver > 40, "{infeasible} infeasible, {by_solver} solved by good_lp");
    }

    #[test]
    fn many_identical_layers_get_an_answer() {
        let layer: Vec<Item> =
            (2..9).map(|bits| Item { cost: 1000 * bits, loss: 0.25f64.powi(bits as i32) }).collect();
        let mut picks = solve(&vec![layer; 50], 50 * 4000 + 20_500).unwrap();
        picks.sort_unstable();
        assert_eq!(picks, [vec![2; 30], vec![3; 20]].concat());
    }
}
