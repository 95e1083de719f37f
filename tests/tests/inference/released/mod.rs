//! What releases promised: their files, their libraries, their flags and their JSON.
//! These tests grow with each release, and nothing is taken out of them.

mod files;
mod flags;
mod json;
mod libraries;
