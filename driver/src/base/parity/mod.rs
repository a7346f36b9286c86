//! Parity arithmetic: XOR, and P+Q over GF(2^8) with the polynomial 0x11D.
//!
//! A row of `n` columns is valid when its checks sum to zero. With one parity, all columns XOR to
//! zero. With two, the last columns are P and Q: P is the XOR of the others, and Q is the sum of
//! `2^i` times column `i`. Any one or two columns follow from the rest, so encoding is only a
//! special case of solving.

mod field;
mod kernels;

use field::{inverse, multiply, power};
pub(crate) use kernels::{xor, xor_into};

/// Fills in the unknown columns of a row or of a run of rows.
///
/// `columns` has `None` for each unknown, and `unknown` takes their values in the same order.
/// There are at most `parity` of them, and all slices have one length.
pub(crate) fn solve(parity: usize, columns: &[Option<&[u8]>], unknown: &mut [&mut [u8]]) {
    let mut missing = (0..columns.len()).filter(|&column| columns[column].is_none());
    let q_column = columns.len() - 1;
    match (missing.next(), missing.next(), unknown) {
        (Some(x), None, [out]) if parity == 1 || x != q_column => {
            kernels::xor(out, &columns[..columns.len() + 1 - parity]);
        }
        (Some(_), None, [q]) => kernels::pq(&mut vec![0; q.len()], q, &columns[..q_column - 1]),
        (Some(x), Some(y), [first, second]) => solve_two(columns, (x, first), (y, second)),
        (none, _, unknown) => debug_assert!(none.is_none() && unknown.is_empty()),
    }
}

fn solve_two(columns: &[Option<&[u8]>], (x, p): (usize, &mut [u8]), (y, q): (usize, &mut [u8])) {
    let data = columns.len() - 2;
    kernels::pq(p, q, &columns[..data]);
    if x == data {
        return;
    }
    for (sum, stored) in [(&mut *p, columns[data]), (&mut *q, columns[data + 1])] {
        if let Some(stored) = stored {
            xor_into(sum, stored);
        }
    }
    // The sums now equal the unknown columns' share of them: invert that 2 x 2 matrix.
    let weights = |column: usize| match column.checked_sub(data) {
        None => (1, power(column)),
        Some(0) => (1, 0),
        Some(_) => (0, 1),
    };
    let ((xp, xq), (yp, yq)) = (weights(x), weights(y));
    let scale = inverse(multiply(xp, yq) ^ multiply(yp, xq));
    kernels::mix(p, q, [yq, yp, xq, xp].map(|weight| multiply(weight, scale)));
}

/// Whether every check of these rows holds.
pub(crate) fn holds(parity: usize, columns: &[&[u8]]) -> bool {
    let (data, stored) = columns.split_at(columns.len() - parity);
    let mut known: Vec<_> = data.iter().copied().map(Some).collect();
    known.resize(columns.len(), None);
    let mut computed = vec![vec![0; data[0].len()]; parity];
    let mut outputs: Vec<_> = computed.iter_mut().map(Vec::as_mut_slice).collect();
    solve(parity, &known, &mut outputs);
    computed == stored
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(rng: &mut fastrand::Rng, parity: usize, count: usize, size: usize) -> Vec<Vec<u8>> {
        let mut row = vec![vec![0; size]; count];
        let (data, checks) = row.split_at_mut(count - parity);
        for (index, column) in data.iter_mut().enumerate() {
            rng.fill(column);
            for (at, &byte) in column.iter().enumerate() {
                checks[0][at] ^= byte;
                if parity == 2 {
                    checks[1][at] ^= multiply(power(index), byte);
                }
            }
        }
        row
    }

    #[test]
    fn any_columns_that_parity_covers_are_recovered() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (parity, count) in [(1, 3), (1, 32), (2, 3), (2, 6), (2, 32)] {
            let row = encoded(&mut rng, parity, count, 601);
            assert!(holds(
                parity,
                &row.iter().map(|c| &c[..]).collect::<Vec<_>>()
            ));
            for x in 0..count {
                for y in x..if parity == 2 { count } else { x + 1 } {
                    let known = |i: usize| (i != x && i != y).then_some(&row[i][..]);
                    let known: Vec<_> = (0..count).map(known).collect();
                    let (mut first, mut second) = (vec![9; 601], vec![9; 601]);
                    if x == y {
                        solve(parity, &known, &mut [&mut first]);
                    } else {
                        solve(parity, &known, &mut [&mut first, &mut second]);
                        assert_eq!(second, row[y], "{parity} of {count}: {x}, {y}");
                    }
                    assert_eq!(first, row[x], "{parity} of {count}: {x}, {y}");
                }
            }
        }
    }

    #[test]
    fn one_flipped_bit_breaks_the_checks() {
        for column in 0..5 {
            let mut row = encoded(&mut fastrand::Rng::with_seed(2), 2, 5, 300);
            row[column][299] ^= 1;
            assert!(!holds(2, &row.iter().map(|c| &c[..]).collect::<Vec<_>>()));
        }
    }
}
