//! `shingle replay`, and the names that this crate keeps for the replay library.

mod command;
mod counts;
