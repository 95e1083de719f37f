//! A WebSocket as the core's transport.

use anyhow::Result;
use js_sys::Promise;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use ufo_core::{Channel, Transport};
use ufo_io::ErrorKind;
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

#[wasm_bindgen(typescript_custom_section)]
const LINK: &str = "export interface Link {
  write(bytes: Uint8Array): number;
  read(into: Uint8Array): number;
  ready(wantsToWrite: boolean): Promise<void>;
}";

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(typescript_type = "Link")]
    pub type Link;

    #[wasm_bindgen(method)]
    fn write(this: &Link, bytes: &[u8]) -> usize;

    #[wasm_bindgen(method)]
    fn read(this: &Link, into: &mut [u8]) -> usize;

    /// It is rejected once the connection has ended, or has been silent for too long.
    #[wasm_bindgen(method)]
    fn ready(this: &Link, wants_to_write: bool) -> Promise;
}

pub struct WebSocket {
    link: Link,
    waiting: Option<JsFuture>,
}

pub fn channel(link: Link) -> Channel<WebSocket> {
    Channel::new(WebSocket { link, waiting: None })
}

impl Transport for WebSocket {
    fn poll_step(
        &mut self,
        context: &mut Context,
        outgoing: &[u8],
        incoming: &mut [u8],
    ) -> Poll<Result<(usize, usize)>> {
        loop {
            if let Some(waiting) = &mut self.waiting {
                let outcome = ready!(Pin::new(waiting).poll(context));
                self.waiting = None;
                outcome
                    .map_err(|error| ErrorKind::Disconnected.says(js_sys::Error::from(error).message()))?;
            }
            let written = if outgoing.is_empty() { 0 } else { self.link.write(outgoing) };
            let read = if incoming.is_empty() { 0 } else { self.link.read(incoming) };
            if written + read > 0 {
                return Poll::Ready(Ok((written, read)));
            }
            self.waiting = Some(self.link.ready(!outgoing.is_empty()).into());
        }
    }
}
