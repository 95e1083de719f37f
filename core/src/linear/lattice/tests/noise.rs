//! Measures the noise with the secret key, at the extremes of weights and masks.

use crate::linear::lattice::keys::{ClientKeys, ServerKeys};
use crate::linear::lattice::ring::{Polynomial, Power, Spectrum};
use crate::linear::lattice::scheme::{Ciphertext, Rounding, SecretKey};
use crate::linear::lattice::server::Column;
use crate::linear::lattice::{LatticeProduct, Layer, sample};
use crate::random::{self, Domain};
use ufo_ir::lattice::{self, DEGREE, ERROR_DEVIATION, Noise, PRIMES, Place, modulus};
use ufo_ir::linear::{Blocks, Lattice};
use ufo_ir::matmul::{CrossTerm, Product};
use ufo_ir::program::{Op, Program};
use ufo_ir::range::Range;
use ufo_ir::threads::Threads;

const LOWEST: u16 = 0;
const ZERO: u16 = 128;
const HIGHEST: u16 = 255;

/// A layer whose queries have arrived, with the keys of both parties.
struct Trial<'a> {
    product: LatticeProduct<'a>,
    client: ClientKeys,
    server: ServerKeys,
    columns: [Column; 1],
    expected: Vec<u64>,
    bound: Noise,
}

/// The kernel has one tap, so the noises of a row's products are independent. Without a `mask`, it is derived.
fn with_trial((ring, sums): (u32, usize), code: fn(usize) -> u16, mask: Option<u64>, check: impl Fn(&Trial)) {
    let text = format!(
        "%0 = input : 64x32x32 [0,15] ring={ring} scale=1
         %1 = conv %0 secret=0 signed=8 digit=1 : 4x32x32 {} ring={ring} scale=1",
        Range::signed(ring)
    );
    let program: Program = text.parse().unwrap();
    let [operand, node] = &program.nodes[..] else { unreachable!() };
    let Op::Linear(linear) = &node.op else { unreachable!() };
    let codes: Vec<u16> = (0..4 * 64).map(code).collect();
    let layer = Layer { linear, input: operand.shape, output: node.shape, ring, codes: Some(&codes) };
    let widths = lattice::choose(linear, operand, node, Place::TYPICAL).unwrap().widths;
    assert_eq!(widths.primes, if ring < 30 { 1 } else { 2 });
    let blocks = Blocks { unfolded: false, tile: [32, 32], planes: 4, rows: 1, sums, bundle: 1 };
    let product = LatticeProduct::new(
        layer,
        Lattice { blocks, widths, derives: mask.is_none(), defers: true },
        Threads::ALL,
    );

    let domain = Domain::new(&random::fresh::<[u8; 16]>().unwrap());
    let sizes = product.lattice.keys(ring);
    let (client, message) = ClientKeys::fresh(domain, sizes).unwrap();
    let mut mask = vec![mask.unwrap_or(0); operand.shape.volume()];
    let words = product.encrypt(&client, domain, &mut mask).unwrap();
    let words: Vec<u128> = words.into_iter().map(|word| word % (1 << product.query_bits())).collect();
    assert_eq!(product.lattice.derives, words.iter().all(|word| word >> widths.query == 0));
    check(&Trial {
        columns: [product.column(domain, 0, &words).unwrap()],
        server: ServerKeys::read(&message, domain, sizes).unwrap(),
        expected: bytemuck::cast_vec(
            ufo_ir::linear::Kernel::new(linear, (operand.shape, node.shape), (None, ring), &codes)
                .apply(Threads::ALL, bytemuck::cast_slice(&mask)),
        ),
        bound: Noise::new(linear, operand, node, &product.packing),
        product,
        client,
    });
}

fn at_the_extremes(check: impl Fn(&Trial)) {
    let codes: [fn(usize) -> u16; 3] = [|_| LOWEST, |_| HIGHEST, |at| [LOWEST, HIGHEST][at % 2]];
    for kind @ (ring, _) in [(24, 1), (24, 2), (24, 4), (33, 2), (33, 1), (33, 4)] {
        for mask in [None, Some(0), Some(u64::MAX), Some(1 << (ring - 1))] {
            codes.into_iter().for_each(|code| with_trial(kind, code, mask, &check));
        }
    }
}

impl Trial<'_> {
    /// What is left of a fraction without its product, in steps.
    fn noise(&self, index: usize, fraction: u64) -> f64 {
        let shift = 64 - self.product.ring;
        fraction.wrapping_sub(self.expected[index] << shift) as i64 as f64 / f64::from(shift).exp2()
    }

    /// By product, before any reply is made.
    fn noise_of_sums(&self) -> Vec<f64> {
        let noise = |nth: usize| {
            let sum = self.product.multiply(&self.columns, nth).remove(0);
            let (pad, b) = (self.client.secret.times(&sum.a).fractions(), sum.b.fractions());
            let outputs = self.product.packing.sum_outputs(0, nth).into_iter();
            outputs.map(move |(at, index)| self.noise(index, b[at].wrapping_sub(pad[at])))
        };
        (0..4).flat_map(noise).collect()
    }

    /// By product, in the sum of the two parties' fractions.
    fn noise_of_shares(&self) -> Vec<f64> {
        let noise = |reply: usize| {
            let (message, b) = self.product.replies(&self.server, &self.columns, reply).unwrap().remove(0);
            let pairs = b.into_iter().zip(self.product.read_reply(&self.client, 0, reply, &message));
            pairs.map(|((index, b), (_, pad))| self.noise(index, b.wrapping_add(pad)))
        };
        (0..self.product.packing.replies()).flat_map(noise).collect()
    }
}

fn root_mean_square(values: &[f64]) -> f64 {
    (values.iter().map(|value| value * value).sum::<f64>() / values.len() as f64).sqrt()
}

fn small(fractions: &[u64]) -> Vec<f64> {
    fractions
        .iter()
        .map(|&fraction| (fraction as i64 as f64 / 2f64.powi(64) * PRIMES[0] as f64).round())
        .collect()
}

#[test]
fn the_noise_of_the_queries_is_within_its_bound_and_has_no_bias() {
    at_the_extremes(|trial| {
        let (noise, bound) = (trial.noise_of_sums(), trial.bound.of_queries(trial.product.lattice.widths));
        assert!(
            (0.6..1.1).contains(&(root_mean_square(&noise) / bound)),
            "{}",
            root_mean_square(&noise) / bound
        );
        assert!((noise.iter().sum::<f64>() / noise.len() as f64).abs() < bound / 5.0);
    });
}

#[test]
fn a_reply_adds_no_more_than_the_failure_bound_takes() {
    at_the_extremes(|trial| {
        let (before, after) = (trial.noise_of_sums(), trial.noise_of_shares());
        let added: Vec<f64> = after.iter().zip(before).map(|(after, before)| after - before).collect();
        let ratio = root_mean_square(&added) / trial.bound.of_reply(trial.product.lattice.widths);
        assert!((0.1..1.07).contains(&ratio), "{ratio}");
        assert!(after.iter().all(|noise| noise.abs() < 0.2));
    });
}

#[test]
fn replies_are_fresh_and_uniform_even_for_weights_of_zero() {
    for sums in [1, 2, 4] {
        with_trial(
            (24, sums),
            |_| ZERO,
            None,
            |trial| {
                let [first, second] = [(); 2]
                    .map(|()| trial.product.replies(&trial.server, &trial.columns, 0).unwrap().remove(0).0);
                let flipped: u32 =
                    first.iter().zip(&second).map(|(first, second)| (first ^ second).count_ones()).sum();
                assert!((flipped as usize).abs_diff(4 * first.len()) < first.len() / 10);
            },
        );
    }
}

#[test]
fn rerandomizing_adds_a_ternary_multiple_of_the_key_and_an_error() {
    let constant = |value| Polynomial::from_small(1, &[value]).transform();
    let [a, b] = Ciphertext::zero(1).rerandomize(&Ciphertext { a: constant(1000), b: constant(1) }).unwrap();
    let multiple = small(&b);
    let errors: Vec<f64> =
        small(&a).iter().zip(&multiple).map(|(a, multiple)| a - 1000.0 * multiple).collect();
    for level in [-1.0, 0.0, 1.0] {
        assert!(multiple.iter().filter(|&&value| value == level).count().abs_diff(DEGREE / 3) < 240);
    }
    assert!((0.9..1.1).contains(&(root_mean_square(&errors) / ERROR_DEVIATION)));
}

#[test]
fn every_sample_of_the_clients_has_an_error() {
    let errors = small(&SecretKey::fresh(1).unwrap().sample(&Spectrum::zero(1)).unwrap().fractions());
    assert!((0.9..1.1).contains(&(root_mean_square(&errors) / ERROR_DEVIATION)));
}

#[test]
fn errors_follow_the_discrete_gaussian() {
    let errors: Vec<i64> = (0..256).flat_map(|_| sample::errors().unwrap()).collect();
    for value in -12..=12 {
        let density = (-0.5 * (value as f64 / ERROR_DEVIATION).powi(2)).exp();
        let expected = errors.len() as f64 * density / (ERROR_DEVIATION * std::f64::consts::TAU.sqrt());
        let seen = errors.iter().filter(|&&error| error == value).count() as f64;
        assert!((seen - expected).abs() < 7.0 * expected.sqrt(), "{value}: {seen} for {expected}");
    }
}

/// Every word then has the same `q` numerators, which is why a query shows nothing of its message.
#[test]
fn shortening_divides_exactly_and_its_dither_spans_one_unit() {
    for (primes, bits) in [(1, 49), (1, 20), (2, 27)] {
        let modulus = modulus(primes);
        let mut values: Vec<u128> =
            (0..DEGREE).map(|_| random::fresh::<u128>().unwrap() % (modulus >> 1)).collect();
        values[..3].copy_from_slice(&[0, 1, modulus >> 1]);
        let polynomial = || {
            Polynomial::from_wide(primes, &Vec::from_iter(values.iter().map(|&x| x as i128)), Power::new(0))
        };
        assert!(polynomial().wide(DEGREE, Power::new(0)) == values);
        let (words, mut raised) = (Rounding::new(primes, bits).shorten(polynomial(), DEGREE).unwrap(), 0);
        for (&value, &word) in values.iter().zip(&words) {
            assert!(((value << bits) / modulus..=(((value + 1) << bits) - 1) / modulus).contains(&word));
            raised += usize::from(word > (value << bits) / modulus);
        }
        // The dither reaches the next word only where a word has few numerators.
        assert_eq!(raised > 2, bits == 49, "{raised} words were raised at {bits} bits");
        let back =
            Rounding::new(primes, bits).lengthen(words.into_iter()).unwrap().wide(DEGREE, Power::new(0));
        assert!(
            values
                .iter()
                .zip(back)
                .skip(2)
                .all(|(value, back)| value.abs_diff(back) <= (modulus >> (bits + 1)) + 2)
        );
    }
    // This value lies across two words, so only a dither spreads it evenly.
    let edge = Polynomial::from_small(1, &[(PRIMES[0] / 2 / 16_383) as i64 | 1; DEGREE]);
    let words = Rounding::new(1, 49).shorten(edge, DEGREE).unwrap();
    assert!(words.iter().any(|word| *word != words[0]));
}

#[test]
fn lengthening_has_no_bias() {
    let word = (1 << 49) / 16_383 / 4;
    let values =
        Rounding::new(1, 49).lengthen([word; DEGREE].into_iter()).unwrap().wide(DEGREE, Power::new(0));
    let middle = (word as f64 + 0.5) * (PRIMES[0] as f64 / 2f64.powi(49)) - 0.5;
    let mean = values.iter().map(|&value| value as f64 - middle).sum::<f64>() / DEGREE as f64;
    assert!(mean.abs() < 0.05 && (middle.fract() - 0.25).abs() < 0.01, "{mean} from {middle}");
}

#[test]
fn the_noise_of_a_triple_is_within_its_bound_for_the_largest_words() {
    let matrices = Product { groups: 1, rows: 16, inner: 64, columns: 64 };
    let term = matrices.cross_terms()[0];
    for ring in [14, 26, 33, 36] {
        let lattice = lattice::choose_for_triples(term, ring, 100).unwrap();
        let words = vec![1 << (ring - 1); 16 * 64];
        let product = LatticeProduct::of_words(term, ring, &words, lattice, Threads::ALL);
        let (domain, sizes) = (Domain::new(&random::fresh::<[u8; 16]>().unwrap()), lattice.keys(ring));
        let (client, message) = ClientKeys::fresh(domain, sizes).unwrap();
        let (server, mut mask) = (ServerKeys::read(&message, domain, sizes).unwrap(), vec![0; 64 * 64]);
        let queries = product.encrypt(&client, domain, &mut mask).unwrap();
        let queries = Vec::from_iter(queries.into_iter().map(|word| word % (1 << product.query_bits())));
        let mut expected = vec![0; 16 * 64];
        matrices.accumulate(Threads::ONE, &mut expected, &words, &mask);
        let bound = CrossTerm::noise(&product.packing, ring);
        let columns = [product.column(domain, 0, &queries).unwrap()];
        let noise = Trial { product, client, server, columns, expected, bound }.noise_of_shares();
        let share =
            root_mean_square(&noise) / (bound.of_queries(lattice.widths) + bound.of_reply(lattice.widths));
        assert!(
            (0.2..1.2).contains(&share) && noise.iter().all(|noise| noise.abs() < 0.25),
            "{share} at {ring} bits"
        );
    }
}
