//! What `log` of format 3 or 4 promises beyond the contract of all schemes.

mod aging;
#[macro_use]
mod combined;
mod damage;
mod formats;
mod holes;
mod lies;
mod rescue;
mod shapes;
mod threads;
