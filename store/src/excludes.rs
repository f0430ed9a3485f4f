//! Exclude patterns, with the rules of gitignore(5) apart from comments and named classes.
//!
//! The `ignore` crate would change what patterns mean: its `?` and `[é]` match bytes and not characters, which
//! no rewriting of the pattern can mend.

use std::{ops::RangeInclusive, str::Chars};

use crate::StoreError;

/// Patterns in the order given. The last one that matches a path decides.
#[derive(Debug, Default)]
pub(crate) struct Excludes(Vec<Pattern>);

#[derive(Debug)]
struct Pattern {
    /// A leading `!` takes back what an earlier pattern excluded.
    negated: bool,
    /// A trailing `/` matches only folders.
    folders_only: bool,
    components: Vec<Glob<Vec<Glob<Class>>>>,
}

/// One step of a glob: over characters within a name, or over names within a path.
#[derive(Debug)]
enum Glob<T> {
    /// `*` among characters, `**` among names.
    AnyRun,
    One(T),
}

/// The characters that one position accepts.
#[derive(Debug)]
struct Class {
    inverted: bool,
    ranges: Vec<RangeInclusive<char>>,
}

impl Excludes {
    pub(crate) fn parse(patterns: &[String]) -> Result<Self, StoreError> {
        let parse = |pattern: &String| {
            Pattern::parse(pattern)
                .map_err(|reason| StoreError::BadExclude { pattern: pattern.clone(), reason })
        };
        patterns.iter().map(parse).collect::<Result<_, _>>().map(Self)
    }

    /// Whether `path`, taken from the root, is left out.
    pub(crate) fn matches(&self, path: &[u8], is_folder: bool) -> bool {
        if self.0.is_empty() {
            return false;
        }
        let names: Vec<Vec<char>> =
            String::from_utf8_lossy(path).split('/').map(|name| name.chars().collect()).collect();
        let last_match = self.0.iter().rfind(|pattern| {
            (is_folder || !pattern.folders_only)
                && glob(&pattern.components, &names, |steps, name| glob(steps, name, Class::accepts))
        });
        last_match.is_some_and(|pattern| !pattern.negated)
    }
}

impl Pattern {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let (negated, text) = text.strip_prefix('!').map_or((false, text), |rest| (true, rest));
        let folders_only = text.ends_with('/');
        let text = text.trim_end_matches('/');
        let mut components = Vec::new();
        for name in text.split('/').filter(|name| !matches!(*name, "" | ".")) {
            components.push(if name == "**" { Glob::AnyRun } else { Glob::One(parse_name(name)?) });
        }
        match components.last() {
            None => return Err("names nothing; give a name or a glob such as \"*.tmp\""),
            // `a/**` is what lies in `a`, and not `a` itself.
            Some(Glob::AnyRun) => components.push(Glob::One(vec![Glob::AnyRun])),
            Some(Glob::One(_)) => {}
        }
        if !text.contains('/') {
            components.insert(0, Glob::AnyRun);
        }
        Ok(Self { negated, folders_only, components })
    }
}

fn parse_name(name: &str) -> Result<Vec<Glob<Class>>, &'static str> {
    let mut steps = Vec::new();
    let mut rest = name.chars();
    while let Some(character) = rest.next() {
        steps.push(match character {
            '*' => Glob::AnyRun,
            '?' => Glob::One(Class { inverted: true, ranges: Vec::new() }),
            '[' => Glob::One(Class::parse(&mut rest)?),
            _ => {
                let literal = unescape(character, &mut rest)?;
                Glob::One(Class { inverted: false, ranges: vec![literal..=literal] })
            }
        });
    }
    Ok(steps)
}

fn unescape(character: char, rest: &mut Chars<'_>) -> Result<char, &'static str> {
    if character == '\\' { rest.next().ok_or("has a backslash that escapes nothing") } else { Ok(character) }
}

impl Class {
    /// Reads from just after a `[` through its `]`.
    fn parse(rest: &mut Chars<'_>) -> Result<Self, &'static str> {
        const UNCLOSED: &str = "has a [ with no ]; put a backslash before it to match it literally";
        let inverted = rest.as_str().starts_with(['!', '^']);
        if inverted {
            rest.next();
        }
        let mut ranges = Vec::new();
        loop {
            let first = match rest.next().ok_or(UNCLOSED)? {
                ']' if !ranges.is_empty() => return Ok(Self { inverted, ranges }),
                '[' if rest.as_str().starts_with(':') => {
                    return Err("has a named class; use a range like [0-9]");
                }
                character => unescape(character, rest)?,
            };
            let is_range = rest.as_str().starts_with('-') && !rest.as_str().starts_with("-]");
            let last = if is_range { unescape(rest.nth(1).ok_or(UNCLOSED)?, rest)? } else { first };
            ranges.push(first..=last);
        }
    }

    fn accepts(&self, character: &char) -> bool {
        self.ranges.iter().any(|range| range.contains(character)) != self.inverted
    }
}

/// Whether `steps` match all of `items`. Only the latest run is ever widened, so time is at most quadratic.
fn glob<S, I>(steps: &[Glob<S>], items: &[I], accepts: impl Fn(&S, &I) -> bool) -> bool {
    let (mut step, mut item) = (0, 0);
    let mut latest_run = None;
    while item < items.len() {
        match (steps.get(step), latest_run) {
            (Some(Glob::AnyRun), _) => {
                step += 1;
                latest_run = Some((step, item));
            }
            (Some(Glob::One(one)), _) if accepts(one, &items[item]) => (step, item) = (step + 1, item + 1),
            (_, Some((after_run, run_end))) => {
                (step, item) = (after_run, run_end + 1);
                latest_run = Some((step, item));
            }
            (_, None) => return false,
        }
    }
    steps[step..].iter().all(|step| matches!(step, Glob::AnyRun))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Patterns and paths are separated by spaces. A path that ends in a slash is a folder.
    #[track_caller]
    fn check(patterns: &str, excluded: &str, kept: &str) {
        let excludes = Excludes::parse(&Vec::from_iter(patterns.split(' ').map(String::from))).unwrap();
        let matches =
            |path: &str| excludes.matches(path.trim_end_matches('/').as_bytes(), path.ends_with('/'));
        assert_eq!(excluded.split(' ').find(|path| !matches(path)), None);
        assert_eq!(kept.split(' ').find(|path| matches(path)), None);
    }

    #[test]
    fn patterns_follow_gitignore() {
        check("*.o", "a.o .o x/y/b.o c.o/", "a.oo ao");
        check("build/", "build/ x/build/", "build x/build");
        check("/top ./here", "top top/ here", "x/top x/here");
        check("doc/*.txt", "doc/a.txt", "doc/x/a.txt x/doc/a.txt");
        check("a/**/z", "a/z a/b/z a/b/z/z", "a/zz b/a/z");
        check("a/**", "a/b a/b/c/", "a/ b/a/c");
        check("*.log !keep.log", "a.log", "keep.log x/keep.log");
        check("?.[a-cx-] [!0-9]z", "é.b a.- az", "ab.b a.d 5z");
        check(r"\*\[ \!a []]", "*[ !a ]", "x[ a");
        check("*a*a*a*a*a*a*a*a*a*a*b", "aaaaaaaaaab", &"a".repeat(255));
    }

    #[test]
    fn broken_patterns_are_refused() {
        for pattern in ["", "/", "!", "[a", "[a-", "a\\", "[[:digit:]]"] {
            assert!(
                matches!(Excludes::parse(&[pattern.into()]), Err(StoreError::BadExclude { .. })),
                "{pattern}"
            );
        }
    }
}
