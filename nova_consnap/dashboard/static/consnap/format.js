/* Times, durations and sizes as text. Times and durations are in milliseconds. */
(function (consnap) {
  'use strict';

  const SECOND = 1000, MINUTE = 60 * SECOND, HOUR = 60 * MINUTE, DAY = 24 * HOUR;
  const LENGTHS = [[DAY, 'd'], [HOUR, 'h'], [MINUTE, 'min'], [SECOND, 's'], [1, 'ms']];
  let clock;

  function zonedClock() {
    const options = {
      hourCycle: 'h23', year: 'numeric', month: 'numeric', day: 'numeric',
      hour: 'numeric', minute: 'numeric', second: 'numeric'
    };
    if (!clock) {
      // The zone that the user has chosen in Settings, or else the browser's
      const [, timeZone] = /(?:^|; )django_timezone="?([^";]+)/.exec(document.cookie) || [];
      try {
        clock = new Intl.DateTimeFormat('en-US', Object.assign({timeZone: timeZone}, options));
      } catch (unknownZone) {
        clock = new Intl.DateTimeFormat('en-US', options);
      }
    }
    return clock;
  }

  // How far the user's wall clock is ahead of UTC
  function offset(instant) {
    const part = {};
    zonedClock().formatToParts(instant).forEach(each => { part[each.type] = Number(each.value); });
    const wall = Date.UTC(part.year, part.month - 1, part.day, part.hour, part.minute, part.second);
    return wall - Math.floor(instant / SECOND) * SECOND;
  }

  // A point's time is rounded up, as the commands do, so that typing it finds the same point.
  const pointTime = text => Date.parse(text) + (/\.\d{3}0*[1-9]/.test(text) ? 1 : 0);

  // As a user can type it: 2026-05-01 14:30:05.123
  function exact(instant) {
    return new Date(instant + offset(instant)).toISOString().slice(0, 23).replace('T', ' ');
  }

  function zoned(instant) {
    const ahead = offset(instant);
    const hours = new Date(Math.abs(ahead)).toISOString().slice(11, 16);
    return exact(instant) + ' ' + (ahead ? (ahead < 0 ? '-' : '+') + hours : 'UTC');
  }

  function scaled(value, units) {
    const [scale, name] = units.find(unit => value >= unit[0]) || units[units.length - 1];
    return Number((value / scale).toFixed(1)) + ' ' + name;
  }

  // As people say it, in two units at most: 1 min 6 s
  function span(length) {
    const whole = Math.round(length / SECOND) * SECOND;
    const index = LENGTHS.findIndex(([size]) => whole >= size);
    if (length < SECOND || LENGTHS[index][0] === SECOND) {
      return scaled(length < SECOND ? Math.round(length) : whole, LENGTHS);
    }
    const [[size, name], [nextSize, nextName]] = LENGTHS.slice(index);
    const rest = Math.floor(whole % size / nextSize);
    return Math.floor(whole / size) + ' ' + name + (rest ? ' ' + rest + ' ' + nextName : '');
  }

  consnap.format = {
    SECOND: SECOND, MINUTE: MINUTE, HOUR: HOUR, DAY: DAY,
    offset: offset,
    pointTime: pointTime,
    exact: exact,
    zoned: zoned,
    second: instant => exact(instant).slice(0, 19),
    zone: () => zonedClock().resolvedOptions().timeZone,
    duration: length => scaled(length, LENGTHS),
    span: span,
    size: bytes => scaled(bytes, [[1e12, 'TB'], [1e9, 'GB'], [1e6, 'MB'], [1e3, 'kB'], [1, 'B']]),
    points: count =>
      interpolate(ngettext('%s point', '%s points', count), [count.toLocaleString()]),
    tier: tier => /^all:/i.test(tier.tier)
      ? gettext('Every point')
      : interpolate(gettext('One every %s'), [consnap.format.duration(tier.spacing_ms)]),
    sentence: text => text[0].toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? '' : '.')
  };
})(horizon.consnap);
