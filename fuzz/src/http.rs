//! Arbitrary bytes from a browser: HTTP's request, and after an upgrade WebSocket's frames.

use crate::handshake::{CLIENT, WEB_SERVER, tell, tell_in_parts};

const UPGRADE: &[u8] =
    b"GET / HTTP/1.1\r\nHost: localhost:7000\r\nOrigin: https://app.example\r\nUpgrade: websocket\r\n\
    Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
const FILE: &[u8] =
    b"GET /reference/trade%6fff.svg?a=b HTTP/1.1\r\nHost: [::1]\r\nOrigin: http://[::1]:80\r\n\r\n";

/// The first byte says whether the rest is a request, or follows a good upgrade.
pub fn run(bytes: &[u8]) {
    match bytes.split_first() {
        Some((pick, frames)) if pick % 2 == 1 => drop(tell_in_parts(WEB_SERVER, &[UPGRADE, frames])),
        Some((_, request)) => drop(tell(WEB_SERVER, request)),
        None => (),
    }
}

pub fn originals() -> [Vec<u8>; 3] {
    let greeting = tell(CLIENT, &[]);
    let (first, second) = greeting.split_at(50);
    // Under a mask of zeros: the start of a message, a ping, and the message's end.
    let frames = [(0x02, first), (0x89, b"ping"), (0x80, second)].map(|(kind, payload): (u8, &[u8])| {
        [&[kind, 0x80 | payload.len() as u8, 0, 0, 0, 0], payload].concat()
    });
    [[&[0], UPGRADE].concat(), [&[0], FILE].concat(), [vec![1], frames.concat()].concat()]
}
