//! The array commands of the built binary, with real NBD clients: QEMU's, libnbd's and fio.

mod backups;
mod clients;
mod correcting;
mod creating;
mod damage;
mod finding;
mod growing;
mod hybrid;
mod killing;
mod labelling;
mod operating;
mod reconnecting;
mod rescuing;
mod returning;
mod rig;
mod serving;
mod telling;
mod tls;
mod unattended;
mod watching;
