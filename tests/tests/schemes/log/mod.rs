//! What `log` of format 3 promises beyond the contract of all schemes.

mod combined;
mod damage;
mod holes;
mod lies;
mod rescue;
mod shapes;
mod threads;
