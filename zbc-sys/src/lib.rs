//! ZBC and ZAC zoned drives over Linux SCSI passthrough.
//!
//! A [`Transport`] carries one command block to a device: [`SgIo`] through the kernel, or an
//! emulator in the same process. A [`Drive`] on top of it identifies the device, speaks ZBC or
//! ZAC as needed, splits transfers, retries what is safe to retry and types every failure.
//!
//! ```no_run
//! use std::sync::Arc;
//! use zbc_sys::{Access, Drive, Lba, SgIo};
//!
//! let drive = Drive::new(Arc::new(SgIo::open("/dev/sg2", Access::ReadOnly)?))?;
//! for zone in drive.zones(Lba(0), 10)? {
//!     println!("{} {} {:?}", zone.start, zone.condition, zone.write_pointer);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod ata;
#[allow(non_camel_case_types, unsafe_code, clippy::pedantic)]
#[allow(clippy::undocumented_unsafe_blocks)]
#[rustfmt::skip]
mod bindings;
mod command;
mod domain;
mod drive;
mod error;
mod health;
mod identity;
mod info;
mod link;
mod retry;
mod scsi;
mod sense;
#[allow(unsafe_code)]
mod sg;
mod trace;
mod transport;
mod turns;
#[doc(hidden)]
pub mod wire;
mod zone;

pub use command::Command;
pub use domain::{
    Activation, ActivationTarget, Domain, DomainControls, DomainId, Realm, Unmet, ZoneChange,
};
pub use drive::{Drive, Power, ZoneDomains};
pub use error::{Error, ErrorKind};
pub use health::{Celsius, Head, HeadId, HeadState, Health};
pub use identity::Identity;
pub use info::{Attachment, Caching, Info, Model, Protocol};
pub use link::Trouble;
pub use sense::{AtaRegisters, Sense, SenseCode, SenseFormat};
pub use sg::{Access, SgIo};
pub use trace::traced;
pub use transport::{Cdb, Data, Reply, Status, Transport, TransportError};
pub use zone::{Lba, Zone, ZoneCondition, ZoneFilter, ZoneKind, ZoneOp, ZoneTarget};
