//! Byte layouts, shared with the emulator and `ftwrite-ext`. Not a stable API.

use zerocopy::{FromBytes, IntoBytes};

/// Declares structs whose memory is their wire format.
#[doc(hidden)]
#[macro_export]
macro_rules! layout {
    ($($(#[$meta:meta])* $visibility:vis struct $name:ident { $($fields:tt)* })*) => {$(
        $(#[$meta])*
        #[derive(Debug, Clone, Copy)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
        #[repr(C)]
        $visibility struct $name { $($fields)* }
    )*};
}

pub mod ata;
pub mod domains;
pub mod health;
pub mod report;
pub mod scsi;
pub(crate) mod sense;

/// Reads a layout from the start of `bytes`. Whatever is missing reads as zero.
#[inline]
pub fn padded<T: FromBytes + IntoBytes>(bytes: &[u8]) -> T {
    if let Ok((whole, _)) = T::read_from_prefix(bytes) {
        return whole;
    }
    let mut value = T::new_zeroed();
    value.as_mut_bytes()[..bytes.len()].copy_from_slice(bytes);
    value
}

/// A device's ASCII field without its padding, and with nothing that a terminal would obey.
pub(crate) fn text(bytes: &[u8]) -> String {
    let printable = |&byte: &u8| {
        if byte.is_ascii_graphic() {
            char::from(byte)
        } else {
            ' '
        }
    };
    bytes
        .iter()
        .map(printable)
        .collect::<String>()
        .trim()
        .to_owned()
}
