//! Errors, as JavaScript gets them.

use js_sys::Reflect;
use ufo_core::endpoint::Refusal;
use ufo_io::{ErrorKind, Failure};
use wasm_bindgen::prelude::*;

pub type Outcome<T> = Result<T, Thrown>;

/// It becomes an `Error` with its `kind`. `isOtherPlan` marks the refusal that an upgrade causes.
pub struct Thrown(anyhow::Error);

impl<E: Into<anyhow::Error>> From<E> for Thrown {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl From<Thrown> for JsValue {
    fn from(Thrown(error): Thrown) -> Self {
        let thrown = js_sys::Error::new(&format!("{error:#}"));
        let is_other_plan = matches!(Failure::original(&error), Some(Refusal::Plan));
        for (key, value) in
            [("kind", ErrorKind::of(&error).name().into()), ("isOtherPlan", is_other_plan.into())]
        {
            Reflect::set(&thrown, &key.into(), &value).ok();
        }
        thrown.into()
    }
}
