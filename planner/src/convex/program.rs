//! A small modelling layer over clarabel, which keeps the numbers that it sees near 1.

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, SolverStatus, SupportedConeT};

use crate::PlanError;

/// A variable that cannot be negative.
#[derive(Debug, Clone, Copy)]
pub(super) struct Variable {
    /// `None` for a variable that is always zero.
    column: Option<usize>,
    /// The size that it is expected to have.
    scale: f64,
}

impl Variable {
    pub(super) const ZERO: Self = Self { column: None, scale: 0.0 };
}

/// Variables, each with its coefficient.
pub(super) type Sum = Vec<(Variable, f64)>;

/// The plain sum of some variables.
pub(super) fn sum(variables: impl IntoIterator<Item = Variable>) -> Sum {
    variables.into_iter().map(|variable| (variable, 1.0)).collect()
}

/// `constant` minus the sum of the terms, which must lie in the row's cone.
struct Row {
    terms: Vec<(usize, f64)>,
    constant: f64,
}

/// A minimisation under linear constraints.
#[derive(Default)]
pub(super) struct Program {
    costs: Vec<f64>,
    inequalities: Vec<Row>,
    /// Three rows for each second-order cone.
    cones: Vec<Row>,
}

impl Program {
    /// A new variable of about the size `scale`. A scale of zero pins it to zero.
    pub(super) fn variable(&mut self, scale: f64) -> Variable {
        if scale <= 0.0 {
            return Variable::ZERO;
        }
        let column = self.costs.len();
        self.costs.push(0.0);
        self.inequalities.push(Row { terms: vec![(column, -1.0)], constant: 0.0 });
        Variable { column: Some(column), scale }
    }

    /// Requires that `sum` is at most `limit`.
    pub(super) fn at_most(&mut self, sum: Sum, limit: f64) {
        let mut terms = scaled(sum);
        let always_holds = limit == f64::INFINITY || (limit >= 0.0 && terms.iter().all(|term| term.1 <= 0.0));
        if !always_holds {
            let size = terms.iter().map(|term| term.1.abs()).fold(limit.abs(), f64::max);
            terms.iter_mut().for_each(|term| term.1 /= size);
            self.inequalities.push(Row { terms, constant: limit / size });
        }
    }

    /// Requires that `small` is at most `large`.
    pub(super) fn ordered(&mut self, mut small: Sum, large: Sum) {
        small.extend(large.into_iter().map(|(variable, factor)| (variable, -factor)));
        self.at_most(small, 0.0);
    }

    /// Adds `weight` times `variable` to the objective.
    pub(super) fn charge(&mut self, variable: Variable, weight: f64) {
        scaled(vec![(variable, weight)]).into_iter().for_each(|(column, cost)| self.costs[column] += cost);
    }

    /// Adds `weight / rate` to the objective, for a rate near `expected`.
    ///
    /// That is weight × t with t × rate ≥ 1, which is the cone ‖(t − rate, 2)‖ ≤ t + rate.
    pub(super) fn charge_inverse(&mut self, rate: Sum, weight: f64, expected: f64) {
        let time = self.costs.len();
        self.costs.push(weight / expected);
        let rate = scaled(rate);
        for sign in [-1.0, 1.0] {
            let terms = rate.iter().map(|&(column, factor)| (column, sign * factor / expected));
            self.cones.push(Row { terms: terms.chain([(time, -1.0)]).collect(), constant: 0.0 });
        }
        self.cones.push(Row { terms: Vec::new(), constant: 2.0 });
    }

    pub(super) fn solve(self) -> Result<Solution, PlanError> {
        let columns = self.costs.len();
        let total: f64 = self.costs.iter().sum();
        let costs: Vec<_> = self.costs.iter().map(|cost| cost / total).collect();
        let (mut row_indices, mut column_indices, mut values, mut constants) =
            (vec![], vec![], vec![], vec![]);
        for (index, row) in self.inequalities.iter().chain(&self.cones).enumerate() {
            constants.push(row.constant);
            for &(column, value) in &row.terms {
                row_indices.push(index);
                column_indices.push(column);
                values.push(value);
            }
        }
        let matrix =
            CscMatrix::new_from_triplets(constants.len(), columns, row_indices, column_indices, values);
        let mut cones = vec![SupportedConeT::NonnegativeConeT(self.inequalities.len())];
        cones.resize(1 + self.cones.len() / 3, SupportedConeT::SecondOrderConeT(3));

        let settings = DefaultSettings { verbose: false, ..DefaultSettings::default() };
        let no_squares = CscMatrix::zeros((columns, columns));
        let mut solver = DefaultSolver::new(&no_squares, &costs, &matrix, &constants, &cones, settings)
            .map_err(|error| PlanError::Solver(error.to_string()))?;
        solver.solve();
        match solver.solution.status {
            SolverStatus::Solved | SolverStatus::AlmostSolved => Ok(Solution(solver.solution.x)),
            status => Err(PlanError::Solver(status.to_string())),
        }
    }
}

fn scaled(sum: Sum) -> Vec<(usize, f64)> {
    let terms = sum.into_iter().filter(|(_, factor)| *factor != 0.0);
    terms.filter_map(|(variable, factor)| Some((variable.column?, factor * variable.scale))).collect()
}

/// The values of a solved program's variables.
pub(super) struct Solution(Vec<f64>);

impl Solution {
    /// An interior-point method never quite reaches zero, so values this near it are taken as zero.
    const NEGLIGIBLE: f64 = 1e-8;

    pub(super) fn value(&self, variable: Variable) -> f64 {
        let value = variable.column.map_or(0.0, |column| self.0[column]);
        if value > Self::NEGLIGIBLE { value * variable.scale } else { 0.0 }
    }
}
