//! Ops as a name and attributes, each a key with a list of integers.

use crate::geometry::{Blend, Layout, Window};
use crate::linear::{Algorithm, Blocks, Codebook, Lattice, Linear, Method, Widths};
use crate::matmul::Triples;
use crate::program::{Op, Purpose, Saturation};
use crate::table::{Segments, SmoothRelu};
use crate::weights::ArrayId;
use anyhow::{Context, Result, bail, ensure};

type Attribute = (&'static str, Vec<i64>);

impl Op {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Input => "input",
            Self::Reveal => "reveal",
            Self::RevealLabel { .. } => "reveal_label",
            Self::Layout(Layout::Reshape) => "reshape",
            Self::Layout(Layout::Transpose { .. }) => "transpose",
            Self::Layout(Layout::Select { .. }) => "select",
            Self::Concat => "concat",
            Self::Add => "add",
            Self::Offset(_) => "offset",
            Self::Bias(_) => "bias",
            Self::SumPool { .. } => "sum_pool",
            Self::WinogradIn { .. } => "winograd_in",
            Self::WinogradOut => "winograd_out",
            Self::Tag => "tag",
            Self::Feed { .. } => "feed",
            Self::OneHot => "one_hot",
            Self::Linear(Linear { algorithm: Algorithm::Direct { .. }, .. }) => "conv",
            Self::Linear(Linear { algorithm: Algorithm::Winograd { .. }, .. }) => "winograd",
            Self::Multiply => "multiply",
            Self::Lookup(_) => "lookup",
            Self::Extend { .. } => "extend",
            Self::Truncate { .. } => "truncate",
            Self::TruncateReduce { .. } => "truncate_reduce",
            Self::Relu => "relu",
            Self::Clamp { .. } => "clamp",
            Self::Requantize { .. } => "requantize",
            Self::Cap(_) => "cap",
            Self::MaxPool(_) => "max_pool",
            Self::Lift => "lift",
            Self::Mask => "mask",
            Self::BreakTies { .. } => "break_ties",
            Self::Blend(_) => "blend",
            Self::Interpolate(_) => "interpolate",
            Self::Logarithm { .. } => "logarithm",
            Self::MatMul(_) => "matmul",
            Self::ScaleBy { .. } => "scale_by",
            Self::PublicLookup(_) => "public_lookup",
            Self::SmoothRelu(_) => "smooth_relu",
        }
    }

    pub(super) fn attributes(&self) -> Vec<Attribute> {
        let shifted = |shift: &u32| ("shift", vec![i64::from(*shift)]);
        let saturated =
            |to: &Saturation| (if to.signed { "signed" } else { "unsigned" }, vec![to.bits.into()]);
        let mut attributes = match self {
            Self::RevealLabel { classes } => vec![sizes("classes", &[*classes])],
            Self::Layout(Layout::Transpose { dims, perm }) => vec![sizes("dims", dims), sizes("perm", perm)],
            Self::Layout(Layout::Select { dims, picks }) => {
                vec![
                    sizes("dims", dims),
                    ("picks", picks.iter().map(|pick| pick.map_or(-1, i64::from)).collect()),
                ]
            }
            Self::Blend(Blend { dims, taps }) => {
                let taps = taps.iter().flatten().flat_map(|&(at, weight)| [at.into(), weight.into()]);
                vec![sizes("dims", dims), ("taps", taps.collect())]
            }
            Self::Interpolate(lines) => vec![
                ("secret", vec![lines.secret.0.into()]),
                ("run", vec![lines.run_bits.into()]),
                ("height", vec![lines.height_bits.into(), lines.height_shift.into()]),
                ("slope", vec![lines.slope_bits.into()]),
                ("from", vec![lines.least_slope.into()]),
            ],
            Self::Logarithm { mantissa } => vec![("mantissa", vec![i64::from(*mantissa)])],
            Self::Feed { start } => vec![sizes("start", &[*start])],
            Self::Offset(offset) => vec![("by", vec![*offset])],
            Self::Bias(secret) | Self::Lookup(secret) | Self::Cap(secret) => {
                vec![("secret", vec![secret.0.into()])]
            }
            Self::SumPool { window, counted } => {
                window_attributes(window).into_iter().chain(unless("counted", counted, 0)).collect()
            }
            Self::MaxPool(window) => window_attributes(window),
            Self::WinogradIn { pads } => unless("pads", pads, 0).into_iter().collect(),
            Self::Linear(linear) => linear_attributes(linear),
            Self::Extend { purpose: Purpose::Align, .. } => vec![("align", Vec::new())],
            Self::Extend { purpose: Purpose::Widen, .. } => vec![("widen", Vec::new())],
            Self::MatMul(Triples::Lattice(layers)) => {
                layers.iter().flat_map(|&lattice| method_attributes(Method::Lattice(lattice))).collect()
            }
            Self::ScaleBy { run } => vec![sizes("run", &[*run])],
            Self::PublicLookup(entries) => vec![("entries", entries.clone())],
            Self::SmoothRelu(curve) => vec![
                shifted(&curve.shift),
                saturated(&curve.saturation()),
                ("dip_shift", vec![curve.dip_shift.into()]),
                ("dips", curve.dips.clone()),
            ],
            Self::Truncate { shift, .. } | Self::TruncateReduce { shift } => vec![shifted(shift)],
            Self::BreakTies { shift, odd } => {
                [shifted(shift)].into_iter().chain(odd.then(|| ("odd", Vec::new()))).collect()
            }
            Self::Clamp { to, .. } => vec![saturated(to)],
            Self::Requantize { shift, to, .. } => vec![shifted(shift), saturated(to)],
            _ => Vec::new(),
        };
        attributes.extend(self.has_known_msb().then(|| ("known_msb", Vec::new())));
        attributes
    }

    pub(super) fn from_text(name: &str, attributes: Vec<(&str, Vec<i64>)>) -> Result<Self> {
        let mut given = Given(attributes);
        let mut op = match name {
            "input" => Self::Input,
            "feed" => Self::Feed { start: given.one("start")? },
            "one_hot" => Self::OneHot,
            "reveal" => Self::Reveal,
            "reveal_label" => Self::RevealLabel { classes: given.one("classes")? },
            "reshape" => Self::Layout(Layout::Reshape),
            "transpose" => {
                Self::Layout(Layout::Transpose { dims: given.list("dims")?, perm: given.list("perm")? })
            }
            "select" => {
                let picks =
                    given.list::<i32>("picks")?.into_iter().map(|pick| pick.try_into().ok()).collect();
                Self::Layout(Layout::Select { dims: given.array("dims", 1)?, picks })
            }
            "concat" => Self::Concat,
            "add" => Self::Add,
            "offset" => Self::Offset(given.one("by")?),
            "bias" => Self::Bias(given.secret()?),
            "sum_pool" => Self::SumPool { window: given.window()?, counted: given.array("counted", 0)? },
            "winograd_in" => Self::WinogradIn { pads: given.array("pads", 0)? },
            "winograd_out" => Self::WinogradOut,
            "tag" => Self::Tag,
            "conv" | "winograd" => Self::Linear(given.linear(name == "winograd")?),
            "multiply" => Self::Multiply,
            "lookup" => Self::Lookup(given.secret()?),
            "extend" => {
                let mut named = [("align", Purpose::Align), ("widen", Purpose::Widen)].into_iter();
                let purpose = named.find(|(key, _)| given.take(key).is_some());
                Self::Extend {
                    purpose: purpose.map_or(Purpose::Accumulate, |named| named.1),
                    known_msb: false,
                }
            }
            "matmul" if given.has("lattice") => {
                Self::MatMul(Triples::Lattice([given.lattice()?, given.lattice()?]))
            }
            "matmul" => Self::MatMul(Triples::Ot),
            "scale_by" => Self::ScaleBy { run: given.one("run")? },
            "public_lookup" => Self::PublicLookup(given.list("entries")?),
            "smooth_relu" => Self::SmoothRelu(SmoothRelu {
                shift: given.one("shift")?,
                bits: given.one("unsigned")?,
                dip_shift: given.one("dip_shift")?,
                dips: given.list("dips")?,
            }),
            "truncate" => Self::Truncate { shift: given.one("shift")?, known_msb: false },
            "truncate_reduce" => Self::TruncateReduce { shift: given.one("shift")? },
            "relu" => Self::Relu,
            "clamp" => Self::Clamp { to: given.saturation()?, known_msb: false },
            "requantize" => {
                Self::Requantize { shift: given.one("shift")?, to: given.saturation()?, known_msb: false }
            }
            "cap" => Self::Cap(given.secret()?),
            "max_pool" => Self::MaxPool(given.window()?),
            "lift" => Self::Lift,
            "mask" => Self::Mask,
            "blend" => {
                let numbers = given.list::<i32>("taps")?;
                let (taps, []) = numbers.as_chunks() else {
                    bail!("taps= takes two places and their weights at a time")
                };
                let taps =
                    taps.iter().map(|&[left, a, right, b]| [(left as u32, a), (right as u32, b)]).collect();
                Self::Blend(Blend { dims: given.array("dims", 1)?, taps })
            }
            "interpolate" => {
                let ([height_bits, height_shift], secret) = (given.exactly("height")?, given.secret()?);
                let (run_bits, slope_bits, least_slope) =
                    (given.one("run")?, given.one("slope")?, given.one("from")?);
                Self::Interpolate(Segments {
                    secret,
                    run_bits,
                    height_bits,
                    height_shift,
                    slope_bits,
                    least_slope,
                })
            }
            "logarithm" => Self::Logarithm { mantissa: given.one("mantissa")? },
            "break_ties" => Self::BreakTies { shift: given.one("shift")?, odd: given.take("odd").is_some() },
            _ => bail!("there is no op named {name:?}"),
        };
        if let Some(known_msb) = op.known_msb_mut() {
            *known_msb = given.take("known_msb").is_some();
        }
        ensure!(given.0.is_empty(), "{name} has no attribute {:?}, or has it twice", given.0[0].0);
        Ok(op)
    }
}

fn sizes(key: &'static str, sizes: &[usize]) -> Attribute {
    (key, sizes.iter().map(|&size| size as i64).collect())
}

fn unless(key: &'static str, values: &[usize], default: usize) -> Option<Attribute> {
    values.iter().any(|&value| value != default).then(|| sizes(key, values))
}

fn window_attributes(Window { kernel, stride, dilation, pads }: &Window) -> Vec<Attribute> {
    [
        unless("kernel", kernel, 1),
        unless("stride", stride, 1),
        unless("dilation", dilation, 1),
        unless("pads", pads, 0),
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn linear_attributes(Linear { algorithm, weights, codebook, method }: &Linear) -> Vec<Attribute> {
    let mut attributes = match algorithm {
        Algorithm::Direct { window, groups } => {
            window_attributes(window).into_iter().chain(unless("groups", &[*groups], 1)).collect()
        }
        Algorithm::Winograd { pads } => Vec::from_iter(unless("pads", pads, 0)),
    };
    attributes.push(("secret", vec![weights.0.into()]));
    let bits = codebook.bits();
    let uniform =
        |make: fn(u32) -> Codebook| (1..=Codebook::MAX_BITS).contains(&bits) && *codebook == make(bits);
    if uniform(Codebook::signed) {
        attributes.push(("signed", vec![bits.into()]));
    } else if uniform(Codebook::unsigned) {
        attributes.push(("unsigned", vec![bits.into()]));
    } else {
        attributes.push(("importances", codebook.importances.iter().map(|&term| term.into()).collect()));
        attributes.push(("offset", vec![codebook.offset.into()]));
    }
    attributes.extend(method_attributes(*method));
    attributes
}

fn method_attributes(method: Method) -> Vec<Attribute> {
    let Lattice { blocks, widths, derives, defers } = match method {
        Method::Ot { digit_bits } => return vec![("digit", vec![digit_bits.into()])],
        Method::Lattice(lattice) => lattice,
    };
    let mut attributes = vec![
        ("lattice", [widths.query, widths.reply, widths.primes].map(i64::from).to_vec()),
        sizes("tile", &blocks.tile),
        sizes("block", &[blocks.planes, blocks.rows, blocks.sums, blocks.bundle]),
    ];
    let flags = [("unfolded", blocks.unfolded), ("derives", derives), ("defers", defers)];
    attributes.extend(flags.into_iter().filter(|flag| flag.1).map(|(key, _)| (key, Vec::new())));
    attributes
}

/// The attributes of a line that no one has taken yet.
struct Given<'a>(Vec<(&'a str, Vec<i64>)>);

impl Given<'_> {
    fn has(&self, key: &str) -> bool {
        self.0.iter().any(|attribute| attribute.0 == key)
    }

    fn take(&mut self, key: &str) -> Option<Vec<i64>> {
        self.0.iter().position(|attribute| attribute.0 == key).map(|at| self.0.remove(at).1)
    }

    fn list<T: TryFrom<i64>>(&mut self, key: &str) -> Result<Vec<T>> {
        let numbers = self.take(key).with_context(|| format!("{key}= is missing"))?;
        numbers
            .into_iter()
            .map(|x| T::try_from(x).ok().with_context(|| format!("{key}={x} is out of range")))
            .collect()
    }

    fn exactly<T: TryFrom<i64>, const N: usize>(&mut self, key: &str) -> Result<[T; N]> {
        self.list(key)?.try_into().ok().with_context(|| format!("{key}= takes {N} numbers"))
    }

    fn one<T: TryFrom<i64>>(&mut self, key: &str) -> Result<T> {
        self.exactly(key).map(|[number]| number)
    }

    fn array<const N: usize>(&mut self, key: &str, default: usize) -> Result<[usize; N]> {
        if self.has(key) { self.exactly(key) } else { Ok([default; N]) }
    }

    fn secret(&mut self) -> Result<ArrayId> {
        self.one("secret").map(ArrayId)
    }

    fn window(&mut self) -> Result<Window> {
        Ok(Window {
            kernel: self.array("kernel", 1)?,
            stride: self.array("stride", 1)?,
            dilation: self.array("dilation", 1)?,
            pads: self.array("pads", 0)?,
        })
    }

    fn saturation(&mut self) -> Result<Saturation> {
        let signed = self.has("signed");
        Ok(Saturation { bits: self.one(if signed { "signed" } else { "unsigned" })?, signed })
    }

    fn linear(&mut self, winograd: bool) -> Result<Linear> {
        let algorithm = if winograd {
            Algorithm::Winograd { pads: self.array("pads", 0)? }
        } else {
            Algorithm::Direct { window: self.window()?, groups: self.array::<1>("groups", 1)?[0] }
        };
        let codebook = if self.has("importances") {
            Codebook { importances: self.list("importances")?, offset: self.one("offset")? }
        } else {
            let Saturation { bits, signed } = self.saturation()?;
            ensure!((1..=Codebook::MAX_BITS).contains(&bits), "weights cannot have {bits} bits");
            if signed { Codebook::signed(bits) } else { Codebook::unsigned(bits) }
        };
        Ok(Linear { algorithm, weights: self.secret()?, codebook, method: self.method()? })
    }

    fn method(&mut self) -> Result<Method> {
        if self.has("lattice") {
            return self.lattice().map(Method::Lattice);
        }
        Ok(Method::Ot { digit_bits: self.one("digit")? })
    }

    /// Where there are two, the second one's attributes start at its `lattice=`.
    fn lattice(&mut self) -> Result<Lattice> {
        let mut starts = (0..self.0.len()).filter(|&at| self.0[at].0 == "lattice");
        let later = self.0.split_off(starts.nth(1).unwrap_or(self.0.len()));
        let ([query, reply, primes], [planes, rows, sums, bundle]) =
            (self.exactly("lattice")?, self.exactly("block")?);
        let (unfolded, tile) = (self.take("unfolded").is_some(), self.exactly("tile")?);
        let lattice = Lattice {
            blocks: Blocks { unfolded, tile, planes, rows, sums, bundle },
            widths: Widths { query, reply, primes },
            derives: self.take("derives").is_some(),
            defers: self.take("defers").is_some(),
        };
        self.0.extend(later);
        Ok(lattice)
    }
}
