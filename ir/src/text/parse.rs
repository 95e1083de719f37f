//! Reads the text form. The result is well formed, but not yet verified.

use crate::geometry::Shape;
use crate::program::{Adder, Node, Op, Program, Scale, Sharing, Value};
use crate::range::Range;
use anyhow::{Context, Error, Result, bail, ensure};
use std::str::FromStr;

impl FromStr for Program {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut program = Self::default();
        for (number, line) in text.trim_start_matches('\u{feff}').lines().enumerate() {
            parse_line(&mut program, line.trim()).with_context(|| format!("line {}", number + 1))?;
        }
        Ok(program)
    }
}

fn parse_line(program: &mut Program, line: &str) -> Result<()> {
    let (code, rest) = line.split_at(line.find(['"', ';']).unwrap_or(line.len()));
    let words: Vec<&str> = code.split_whitespace().collect();
    match words[..] {
        [] => ensure!(!rest.starts_with('"'), "a name stands without a node"),

        [result, "=", name, ref arguments @ .., ":", shape, range, ring, scale] => {
            let next = Value(program.nodes.len() as u32);
            ensure!(value(result)? == next, "values are numbered in order, so this one must be {next}");
            let (trees, arguments): (Vec<&str>, Vec<&str>) =
                arguments.iter().partition(|word| word.starts_with("tree="));
            let adder =
                match trees[..] {
                    [] => Adder::Ripple,
                    [tree] => numbers(&tree["tree=".len()..], ',')
                        .map(|[digit, radix, direct]| Adder::Tree { digit, radix, direct: direct != 0 })?,
                    _ => bail!("it has tree= twice"),
                };
            let (op, operands) = op(name, &arguments)?;
            let (sharing, ring) = match ring.split_once('=') {
                Some(("ring", bits)) => (Sharing::Additive, number(bits)?),
                Some(("xor", bits)) => (Sharing::Xor, number(bits)?),
                _ => bail!("expected ring=BITS or xor=BITS, not {ring:?}"),
            };
            let [channels, height, width] = numbers(shape, 'x')?;
            let [low, high] = numbers(range.trim_matches(['[', ']']), ',')?;
            let (shape, range) = (Shape::new(channels, height, width), Range { low, high });
            program.push(Node {
                op,
                operands,
                shape,
                range,
                sharing,
                ring,
                scale: parse_scale(scale)?,
                origin: origin(rest)?,
                adder,
            });
        }
        _ => bail!("expected `%N = OP OPERANDS ATTRIBUTES : CxHxW [LOW,HIGH] ring=BITS scale=SCALE`"),
    }
    Ok(())
}

fn op(name: &str, arguments: &[&str]) -> Result<(Op, Vec<Value>)> {
    let (mut operands, mut attributes) = (Vec::new(), Vec::new());
    for &argument in arguments {
        match argument.split_once('=') {
            Some((key, list)) => attributes.push((key, list.split(',').map(number).collect::<Result<_>>()?)),
            None if argument.starts_with('%') => operands.push(value(argument)?),
            None => attributes.push((argument, Vec::new())),
        }
    }
    Ok((Op::from_text(name, attributes)?, operands))
}

fn parse_scale(word: &str) -> Result<Scale> {
    let scale = word.strip_prefix("scale=").with_context(|| format!("expected scale=, not {word:?}"))?;
    let Some(secret) = scale.strip_prefix('s') else { return number(scale).map(Scale::Public) };
    let (table, shift) = secret.split_once("/2^").unwrap_or((secret, "0"));
    Ok(Scale::Secret { table: number(table)?, shift: number(shift)? })
}

/// A JSON string, if the rest of the line starts with one.
fn origin(rest: &str) -> Result<String> {
    if !rest.starts_with('"') {
        return Ok(String::new());
    }
    let mut strings = serde_json::Deserializer::from_str(rest).into_iter::<String>();
    let origin = strings.next().context("the name is missing")??;
    let after = rest[strings.byte_offset()..].trim_start();
    ensure!(after.is_empty() || after.starts_with(';'), "unexpected {after:?} after the name");
    Ok(origin)
}

fn value(word: &str) -> Result<Value> {
    number(word.strip_prefix('%').with_context(|| format!("expected a value such as %3, not {word:?}"))?)
        .map(Value)
}

fn number<T: FromStr>(word: &str) -> Result<T> {
    word.parse().ok().with_context(|| format!("{word:?} is not a number that fits here"))
}

fn numbers<T: FromStr, const N: usize>(word: &str, separator: char) -> Result<[T; N]> {
    let list: Vec<T> = word.split(separator).map(number).collect::<Result<_>>()?;
    list.try_into().ok().with_context(|| format!("expected {N} numbers in {word:?}"))
}
