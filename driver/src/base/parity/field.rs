//! Scalar arithmetic in GF(2^8).

/// The field's polynomial, less its highest term.
const POLYNOMIAL: u8 = 0x1D;

/// Multiplies by two, in a form that compilers turn into vector instructions.
#[inline]
pub fn double(value: u8) -> u8 {
    value.wrapping_add(value)
        ^ if value.cast_signed() < 0 {
            POLYNOMIAL
        } else {
            0
        }
}

pub fn multiply(a: u8, b: u8) -> u8 {
    let bits = (0..8).rev();
    bits.fold(0, |sum, bit| double(sum) ^ (((b >> bit) & 1) * a))
}

/// Two to the given power.
pub fn power(exponent: usize) -> u8 {
    (0..exponent).fold(1, |value, _| double(value))
}

/// Zero has no inverse and gives zero.
pub fn inverse(value: u8) -> u8 {
    // The 254th power, as the product of the 2nd, 4th, ... 128th.
    let squares = std::iter::successors(Some(value), |&v| Some(multiply(v, v)));
    squares.skip(1).take(7).fold(1, multiply)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_field_is_the_one_raid6_uses() {
        assert_eq!((power(8), power(25), power(255)), (0x1D, 3, 1));
        assert!((1..=255).all(|value| multiply(value, inverse(value)) == 1));
    }
}
