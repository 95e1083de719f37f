//! The calls that print a list: a server's models, and what its clients have used.

use super::arguments::{Arguments, WrongCall};
use super::options;
use crate::{Client, Period, QuotaStore, Token};
use anyhow::{Result, ensure};
use std::fmt::Write;
use std::path::Path;

pub fn models(arguments: &Arguments, address: &str) -> Result<String> {
    let names = Client::list_models(address, &options::client(arguments, address, Vec::new())?)?;
    Ok(names.into_iter().map(|name| name + "\n").collect())
}

pub fn usage(arguments: &Arguments) -> Result<String> {
    let missing =
        "--usage needs the server's --quota-store; counts in its memory are at /usage of its --metrics";
    let place = options::store_place(arguments).ok_or(WrongCall(missing.into()))?;
    ensure!(
        place.contains("://") || Path::new(&place).exists(),
        "there is no quota store {place}; check its path"
    );
    let tokens = options::tokens(&arguments.security, Vec::new())?;
    let mut table = format!("{:>10}  {:<11}client\n", "queries", "period");
    for usage in Token::recognize(&tokens, QuotaStore::open(&place)?.usage()?) {
        let period = match usage.renews {
            Period::Never => "in all",
            Period::Hour => "this hour",
            Period::Day => "today",
        };
        let client = usage.token.map_or(usage.client, |place| format!("token {place}"));
        writeln!(table, "{:>10}  {period:<11}{client}", usage.queries)?;
    }
    Ok(table)
}
