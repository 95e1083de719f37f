//! Builds a Transformer, in any of the spellings that exporters use.

use crate::support::{INPUT, Model};
use rand::RngExt;

#[derive(Clone, Copy, Default)]
pub struct Style {
    pub spells_norms: bool,
    pub keeps_mean: bool,
    pub norms_first: bool,
    /// Queries, keys and values come from one product.
    pub fuses_projections: bool,
    pub scales_apart: bool,
    pub gelu_by_tanh: bool,
    pub is_causal: bool,
    pub has_padding: bool,
    pub product: Product,
}

#[derive(Clone, Copy, Default)]
pub enum Product {
    #[default]
    MatMul,
    /// As the transpose of the product of the transposes.
    Transposed,
    Einsum,
    Broadcast,
}

pub struct Transformer {
    pub model: Model,
    style: Style,
    tokens: i64,
    heads: i64,
    width: i64,
}

impl Transformer {
    /// Its input has three features a token. With padding, a second input is positive for the real tokens.
    pub fn new(style: Style, [tokens, heads, features]: [i64; 3], seed: u64) -> Self {
        let mut model = Model::seeded(&[1, tokens, 3], seed);
        if style.has_padding {
            model.input("mask", &[1, tokens]);
        }
        Self { model, style, tokens, heads, width: heads * features }
    }

    /// The stream after position embeddings and some `layers`.
    pub fn encode(&mut self, layers: usize) -> String {
        let x = self.linear(INPUT, 3, self.width);
        let positions = self.model.uniform(&[self.tokens, self.width], -1.0..1.0);
        let mut x = self.model.op("Add", &[&x, &positions]);
        for _ in 0..layers {
            x = self.residual(&x, Self::attention);
            x = self.residual(&x, Self::feed_forward);
        }
        x
    }

    /// Scores from these tokens of `x`.
    pub fn classify(&mut self, x: &str, tokens: &[i64]) -> String {
        let tokens = self.model.ints(tokens);
        let picked = self.model.node("Gather", &[x, &tokens]).int("axis", 1).add();
        self.linear(&picked, self.width, 2)
    }

    fn linear(&mut self, x: &str, inputs: i64, outputs: i64) -> String {
        let (weights, bias) =
            (self.model.weights(&[inputs, outputs], inputs), self.model.uniform(&[outputs], -0.5..0.5));
        let product = self.model.op("MatMul", &[x, &weights]);
        self.model.op("Add", &[&bias, &product])
    }

    fn number(&mut self, op_type: &str, x: &str, number: f32) -> String {
        self.model.with_constant(op_type, x, &[], &[number])
    }

    fn with_ints(&mut self, op_type: &str, x: &str, ints: &[i64]) -> String {
        let ints = self.model.ints(ints);
        self.model.op(op_type, &[x, &ints])
    }

    fn transpose(&mut self, x: &str, perm: [i64; 4]) -> String {
        self.model.node("Transpose", &[x]).ints("perm", &perm).add()
    }

    fn residual(&mut self, x: &str, block: fn(&mut Self, &str) -> String) -> String {
        let operand = if self.style.norms_first { self.norm(x) } else { x.into() };
        let change = block(self, &operand);
        let sum = self.model.op("Add", &[&change, x]);
        if self.style.norms_first { sum } else { self.norm(&sum) }
    }

    fn norm(&mut self, x: &str) -> String {
        let [gain, bias] = [0.5..1.5, -0.5..0.5].map(|range| self.model.uniform(&[self.width], range));
        if !self.style.spells_norms && !self.style.keeps_mean {
            return self.model.node("LayerNormalization", &[x, &gain, &bias]).float("epsilon", 0.05).add();
        }
        let mean = self.with_ints("ReduceMean", x, &[-1]);
        let x = if self.style.keeps_mean { x.into() } else { self.model.op("Sub", &[x, &mean]) };
        let squares = self.number("Pow", &x, 2.0);
        let variance = self.with_ints("ReduceMean", &squares, &[-1]);
        let variance = self.number("Add", &variance, 0.05);
        let deviation = self.model.op("Sqrt", &[&variance]);
        let normal = self.model.op("Div", &[&x, &deviation]);
        let scaled = self.model.op("Mul", &[&normal, &gain]);
        self.model.op("Add", &[&scaled, &bias])
    }

    fn feed_forward(&mut self, x: &str) -> String {
        let x = self.linear(x, self.width, 2 * self.width);
        let step = if self.style.gelu_by_tanh {
            let cube = self.number("Pow", &x, 3.0);
            let cube = self.number("Mul", &cube, 0.044_715);
            let sum = self.model.op("Add", &[&x, &cube]);
            let sum = self.number("Mul", &sum, 0.797_884_6);
            self.model.op("Tanh", &[&sum])
        } else {
            let scaled = self.number("Div", &x, 2f32.sqrt());
            self.model.op("Erf", &[&scaled])
        };
        let (step, half) = (self.number("Add", &step, 1.0), self.number("Mul", &x, 0.5));
        let hidden = self.model.op("Mul", &[&half, &step]);
        self.linear(&hidden, 2 * self.width, self.width)
    }

    fn attention(&mut self, x: &str) -> String {
        let Self { style, tokens, heads, width, .. } = *self;
        let parts = if style.fuses_projections {
            let all = self.linear(x, width, 3 * width);
            let widths = self.model.ints(&[width; 3]);
            self.model.node("Split", &[&all, &widths]).int("axis", 2).add_with_outputs()
        } else {
            [(); 3].map(|()| self.linear(x, width, width))
        };
        let [queries, keys, values] =
            parts.map(|part| self.with_ints("Reshape", &part, &[1, tokens, heads, -1]));
        let [queries, values] = [queries, values].map(|part| self.transpose(&part, [0, 2, 1, 3]));
        let keys = self.transpose(&keys, [0, 2, 3, 1]);
        let scores = if style.scales_apart {
            let [queries, keys] = [queries, keys].map(|part| self.number("Mul", &part, 0.7));
            self.product(&queries, &keys)
        } else {
            let products = self.product(&queries, &keys);
            self.number("Div", &products, 2.0)
        };
        let scores = self.masked(scores);
        let weights = self.model.op("Softmax", &[&scores]);
        let mixed = self.product(&weights, &values);
        let mixed = self.transpose(&mixed, [0, 2, 1, 3]);
        let mixed = self.with_ints("Reshape", &mixed, &[1, tokens, width]);
        self.linear(&mixed, width, width)
    }

    /// Both masks absorb the scores, so a query with only padding before it averages over all that one of them allows.
    fn masked(&mut self, mut scores: String) -> String {
        let tokens = self.tokens;
        if self.style.is_causal {
            let mask = Vec::from_iter(
                (0..tokens * tokens).map(|at| if at % tokens > at / tokens { -1e20 } else { 0.0 }),
            );
            scores = self.model.with_constant("Add", &scores, &[tokens, tokens], &mask);
        }
        if self.style.has_padding {
            let (is_real, [zero, fill]) =
                (self.number("Greater", "mask", 0.0), [0.0, -1e20].map(|x| self.model.scalar(x)));
            let mask = self.model.op("Where", &[&is_real, &zero, &fill]);
            scores = self.model.op("Add", &[&scores, &mask]);
        }
        scores
    }

    fn product(&mut self, a: &str, b: &str) -> String {
        match self.style.product {
            Product::MatMul => self.model.op("MatMul", &[a, b]),
            Product::Transposed => {
                let [a, b] = [a, b].map(|factor| self.transpose(factor, [0, 1, 3, 2]));
                let product = self.model.op("MatMul", &[&b, &a]);
                self.transpose(&product, [0, 1, 3, 2])
            }
            Product::Einsum => self.model.node("Einsum", &[a, b]).text("equation", "bhij,bhjk->bhik").add(),
            Product::Broadcast => {
                let (a, b) = (self.with_ints("Unsqueeze", a, &[4]), self.with_ints("Unsqueeze", b, &[2]));
                let (terms, axes) = (self.model.op("Mul", &[&a, &b]), self.model.ints(&[3]));
                self.model.node("ReduceSum", &[&terms, &axes]).int("keepdims", 0).add()
            }
        }
    }
}

pub fn random_transformer(seed: u64) -> Model {
    let mut rng = Model::seeded(&[1], seed).rng;
    let products = [Product::MatMul, Product::Transposed, Product::Einsum, Product::Broadcast];
    let style = Style {
        spells_norms: rng.random(),
        keeps_mean: rng.random(),
        norms_first: rng.random(),
        fuses_projections: rng.random(),
        scales_apart: rng.random(),
        gelu_by_tanh: rng.random(),
        is_causal: rng.random(),
        has_padding: rng.random(),
        product: products[rng.random_range(0..products.len())],
    };
    let sizes @ [tokens, ..] = [6, 3, 3].map(|most| rng.random_range(1..=most));
    let mut transformer = Transformer::new(style, sizes, seed);
    let stream = transformer.encode(rng.random_range(1..=2));
    for _ in 0..rng.random_range(1..=2) {
        let picks = Vec::from_iter((0..rng.random_range(1..=2)).map(|_| rng.random_range(0..tokens)));
        let scores = transformer.classify(&stream, &picks);
        transformer.model.output(&scores);
    }
    transformer.model
}
