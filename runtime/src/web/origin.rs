//! Which pages may use a server.
//!
//! A browser lets any page open a WebSocket to any address, the visitor's own machine included, and only tells the
//! server where the page is from. A site can also point its own name at that address (DNS rebinding), so that the
//! page seems to be the server's own. Then `Host` has a name that the server does not know as its own.

use crate::net::http::Request;
use anyhow::{Context, ensure};
use std::net::IpAddr;
use std::str::FromStr;

/// A site as browsers name it, such as `https://example.org`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    scheme: String,
    /// With its port, unless that is the scheme's usual one.
    authority: String,
}

impl FromStr for Origin {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        const EXPECTED: &str =
            "expected a site without a path or *, such as https://example.org or http://localhost:5173";
        let text = text.to_ascii_lowercase();
        let (scheme, rest) = text.strip_suffix('/').unwrap_or(&text).split_once("://").context(EXPECTED)?;
        let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-_:[]".contains(c);
        let is_of_a_page = !["", "ws", "wss", "file"].contains(&scheme) && scheme.chars().all(is_plain);
        ensure!(is_of_a_page && !rest.is_empty() && rest.chars().all(is_plain), EXPECTED);
        let authority = rest.strip_suffix(if scheme == "https" { ":443" } else { ":80" }).unwrap_or(rest);
        Ok(Self { scheme: scheme.into(), authority: authority.into() })
    }
}

/// Says why a request is refused, if it is. Under TLS the browser has checked the server's name itself.
pub fn check(
    request: &Request,
    (allowed, own): (&[Origin], Option<&str>),
    has_tls: bool,
) -> Result<(), String> {
    let (host, page) =
        (request.header("host").unwrap_or_default().to_ascii_lowercase(), request.header("origin"));
    let origin = page.as_ref().and_then(|page| page.parse::<Origin>().ok());
    if origin.as_ref().is_some_and(|origin| allowed.contains(origin)) {
        return Ok(());
    }
    let names = allowed.iter().map(|origin| name_in(&origin.authority)).chain(own);
    if !has_tls
        && !cannot_be_rebound(&host)
        && !names.into_iter().any(|name| name.eq_ignore_ascii_case(name_in(&host)))
    {
        return Err(format!(
            "the server does not know {} as its name; if it is, give that site to --allow-origin",
            quoted(&host)
        ));
    }
    let is_own = |origin: &Origin| {
        format!("{}://{host}", origin.scheme).parse().is_ok_and(|own: Origin| own == *origin)
    };
    match page {
        // Anyone on the path can forge a page that came without TLS.
        Some(page)
            if !origin.filter(|origin| !has_tls || origin.scheme == "https").as_ref().is_some_and(is_own) =>
        {
            Err(format!(
                "pages from {} may not connect; if they should, give that site to --allow-origin",
                quoted(&page)
            ))
        }
        _ => Ok(()),
    }
}

/// Whether a `Host` is one that no stranger's name server can point elsewhere.
pub fn cannot_be_rebound(host: &str) -> bool {
    let name = name_in(host);
    name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
}

/// Without the port, and without the brackets of an IPv6 address.
fn name_in(authority: &str) -> &str {
    let name = authority
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .map_or(authority, |(name, _)| name);
    name.strip_prefix('[').and_then(|name| name.strip_suffix(']')).unwrap_or(name)
}

/// A stranger's text, fit for a log.
fn quoted(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(100)])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admits(host: &str, origin: Option<&str>, allowed: &[&str], has_tls: bool) -> bool {
        let origin = origin.map_or(String::new(), |origin| format!("Origin: {origin}\r\n"));
        let request = Request::parse(format!("GET / HTTP/1.1\r\nHost: {host}\r\n{origin}\r\n").as_bytes());
        let allowed = Vec::from_iter(allowed.iter().map(|site| site.parse().unwrap()));
        check(&request.unwrap().unwrap(), (&allowed, Some("box")), has_tls).is_ok()
    }

    #[test]
    fn only_own_and_named_pages_connect() {
        for host in ["127.0.0.1:7000", "localhost:7000", "[::1]:7000", "BOX:7000"] {
            assert!(
                admits(host, None, &[], false) && admits(host, Some(&format!("http://{host}")), &[], false)
            );
            for page in
                ["https://a.example", "null", "http://localhost:8000", "http://127.0.0.1:7000.a.example"]
            {
                assert!(
                    !admits(host, Some(page), &[], false) && !admits(host, Some(page), &[], true),
                    "{page}"
                );
            }
        }
        let allowed = ["https://A.example:443/"];
        assert!(admits("api.example", Some("https://a.example"), &allowed, false));
        assert!(!admits("127.0.0.1:7000", Some("http://a.example"), &allowed, false));
    }

    #[test]
    fn a_name_that_was_pointed_here_is_refused() {
        for host in ["a.example:7000", "localhost.a.example", "127.0.0.1.a.example:7000"] {
            let page = format!("http://{host}");
            assert!(!admits(host, Some(&page), &[], false) && !admits(host, None, &[], false), "{host}");
        }
        assert!(admits("a.example", None, &["https://a.example"], false));
        assert!(admits("a.example:7000", Some("https://a.example:7000"), &[], true));
        assert!(!admits("a.example", Some("http://a.example"), &[], true));
    }

    #[test]
    fn an_origin_is_a_site_and_nothing_else() {
        for text in
            ["*", "a.example", "https://*.example", "https://a.example/app", "wss://a.example", "https://"]
        {
            assert!(text.parse::<Origin>().is_err(), "{text}");
        }
    }
}
