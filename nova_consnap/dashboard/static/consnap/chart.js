/* Draws a span of a history. It knows nothing of the mouse or the server. */
(function (consnap) {
  'use strict';

  const {format, svg} = consnap;
  const {SECOND, MINUTE, DAY} = format;
  const LEFT = 66, RIGHT = 10, LETTER = 6.4, TICK_ROOM = 96;
  // The lanes, from the top
  const JUMPS = 14, JUMP_PITCH = 17, JUMP_ROWS = 2, PINS = 56, TOP = 70, BASE = 220;
  const POINTS = 226, BRANCH = 240, ROW = 11, TIERS = 256, AXIS = 276, HEIGHT = 312;

  const text = (x, y, kind, words) => svg('text', {x: x, y: y, class: kind}, words);
  const line = (x1, y1, x2, y2, kind) => svg('line', {x1: x1, y1: y1, x2: x2, y2: y2, class: kind});

  const touch = (one, other) => one[0] <= other[1] && other[0] <= one[1];

  // By the square root, so that a burst towers over the usual without flattening it
  const heightOf = share => Math.sqrt(share) * (BASE - TOP);

  function roundRate(rate) {
    const power = 10 ** Math.floor(Math.log10(rate));
    return [1, 2, 4, 6, 8, 10].find(factor => factor * power >= rate) * power;
  }

  class Chart {
    constructor(element) {
      this.element = element;
      element.setAttribute('height', HEIGHT);
    }

    get room() {
      return Math.max(this.element.clientWidth - LEFT - RIGHT, 1);
    }

    x(instant) {
      return LEFT + (instant - this.view.from) / (this.view.to - this.view.from) * this.room;
    }

    // Browsers misdraw what lies very far outside.
    near(instant) {
      return Math.min(Math.max(this.x(instant), LEFT - 20), LEFT + this.room + 20);
    }

    instantAt(clientX) {
      const x = clientX - this.element.getBoundingClientRect().left - LEFT;
      const share = Math.min(Math.max(x / this.room, 0), 1);
      return this.view.from + share * (this.view.to - this.view.from);
    }

    shows(from, to) {
      return to >= this.view.from && from <= this.view.to;
    }

    box(from, to, y, height, kind, least) {
      const [left, right] = [this.near(from), this.near(to)];
      const width = Math.max(right - left, least || 0);
      return svg('rect', {x: right - width, y: y, width: width, height: height, class: kind});
    }

    // In the middle of what is seen of a span, if it fits
    caption(from, to, y, kind, words) {
      const left = Math.max(this.x(from), LEFT), right = Math.min(this.x(to), LEFT + this.room);
      const fits = right - left > words.length * LETTER + 6;
      return fits && text((left + right) / 2, y, 'consnap-middle ' + kind, words);
    }

    axis() {
      const {from, to} = this.view;
      const step = consnap.roundLength((to - from) * TICK_ROOM / this.room);
      const [start, end] = step >= DAY ? [5, 10]
        : [11, step >= MINUTE ? 16 : step >= SECOND ? 19 : step >= 100 ? 21 : 23];
      const ahead = format.offset(from), marks = [];
      let day;
      for (let wall = Math.ceil((from + ahead) / step) * step; wall - ahead <= to; wall += step) {
        // Daylight saving moves the long steps against UTC.
        const at = wall - (step > 60 * MINUTE ? format.offset(wall - ahead) : ahead);
        const x = this.x(at), shown = format.exact(at);
        const above = shown.slice(0, step >= DAY ? 4 : 10);
        marks.push(line(x, TOP, x, BASE, 'consnap-grid'));
        marks.push(line(x, AXIS, x, AXIS + 4, 'consnap-rule'));
        if (x < LEFT + this.room - 24) {
          marks.push(text(x, AXIS + 16, 'consnap-middle', shown.slice(start, end)));
          marks.push(above !== day && text(x, AXIS + 30, 'consnap-middle consnap-faint', above));
          day = above;
        }
      }
      return marks;
    }

    scale(highest) {
      const levels = [0, 0.25, 1].flatMap(share => {
        const y = BASE - heightOf(share);
        const label = share ? format.size(share * highest) + '/s' : '0';
        return [
          line(LEFT, y, LEFT + this.room, y, share ? 'consnap-grid' : 'consnap-rule'),
          text(LEFT - 6, y + 3, 'consnap-end', label)
        ];
      });
      return levels.concat(
        text(LEFT - 6, POINTS + 14, 'consnap-end', gettext('Points')),
        text(LEFT - 6, TIERS + 14, 'consnap-end', gettext('Retention'))
      );
    }

    bars(history, bars, highest) {
      return bars.flatMap(bar => {
        const isAbandoned = history.isAbandoned(bar.id);
        const branch = isAbandoned ? 'consnap-abandoned' : 'consnap-change';
        const kind = bar.isWhole ? 'consnap-whole' : bar.isBurst ? 'consnap-burst' : branch;
        const height = Math.max(heightOf(bar.isWhole ? 1 : bar.rate / highest), 1.5);
        const column = this.box(bar.from, bar.to, BASE - height, height, kind, 1.5);
        if (column.getAttribute('width') > 7) {
          column.setAttribute('width', column.getAttribute('width') - 1);
        }
        const row = isAbandoned ? BRANCH : POINTS;
        return [
          column,
          this.box(bar.first, bar.to, row, ROW, 'consnap-point ' + branch, 2),
          bar.isCopied && this.box(bar.first, bar.to, row, ROW, 'consnap-copied', 2)
        ];
      });
    }

    tiers(history) {
      return history.tiers.flatMap((tier, index) => {
        const to = history.newest - tier.from_age_ms;
        const age = tier.to_age_ms === null ? Infinity : tier.to_age_ms;
        const from = Math.max(history.newest - age, history.oldest);
        return from < to && this.shows(from, to) ? [
          this.box(from, to, TIERS, AXIS - TIERS, 'consnap-tier consnap-tier-' + index % 3),
          this.caption(from, to, TIERS + 14, 'consnap-tier-name', format.tier(tier))
        ] : [];
      });
    }

    gaps(history) {
      return history.gaps().filter(gap => this.shows(gap.from, gap.to)).flatMap(gap => [
        this.box(gap.from, gap.to, TOP, BRANCH + ROW - TOP, 'consnap-gap', 1),
        this.caption(gap.from, gap.to, TOP + 16, 'consnap-haloed',
          interpolate(gettext('No points for %s'), [format.span(gap.to - gap.from)]))
      ]);
    }

    // An arrow from where each restore was made, back to its point. The newest choose their row
    // first, and a label that would touch another is left to the arrow's tooltip.
    jumps(history) {
      const rows = Array.from({length: JUMP_ROWS}, () => ({routes: [], labels: []}));
      const labels = [], tip = PINS - 12;
      const shown = history.jumps().filter(jump => this.shows(jump.target, jump.at));
      const arrows = shown.map(jump => {
        const [made, target] = [this.near(jump.at), this.near(jump.target)];
        const crossings = row => row.routes.filter(other => touch(other, [target, made])).length;
        const row = rows.reduce((best, next) => crossings(next) < crossings(best) ? next : best);
        const y = JUMPS + (JUMP_ROWS - 1 - rows.indexOf(row)) * JUMP_PITCH;
        const name = !jump.in_place ? jump.disk ? gettext('New volume') : gettext('New server')
          : jump.undoes ? gettext('Undo') : gettext('Restore');
        const label = this.caption(jump.target, jump.at, y - 4, 'consnap-haloed consnap-jump-label', name);
        const middle = label && Number(label.getAttribute('x')), half = name.length * LETTER / 2 + 6;
        if (label && !row.labels.some(other => touch(other, [middle - half, middle + half]))) {
          row.labels.push([middle - half, middle + half]);
          labels.push(label);
        }
        row.routes.push([target, made]);
        const route = ['M', made, jump.in_place ? BRANCH + ROW : y, 'V', y, 'H', target, 'V', tip];
        return svg('g', {class: 'consnap-jump', 'data-point': jump.point_id},
          svg('title', {}, [name, jump.new_name, format.second(jump.at)].filter(Boolean).join(', ')),
          svg('path', {d: route.join(' '), class: 'consnap-route'}),
          svg('path', {d: ['M', target - 4, tip - 5, 'h 8 l -4 7 z'].join(' ')})
        );
      });
      return arrows.concat(labels);
    }

    pins(history) {
      const shown = history.span.pins.filter(pin => this.shows(pin.at, pin.at));
      return shown.map((pin, index) => {
        const x = this.x(pin.at), next = shown[index + 1];
        const letters = Math.floor(((next ? this.x(next.at) : LEFT + this.room) - x - 14) / LETTER);
        const name = pin.kind === 'safety' ? '' : pin.name;
        const label = name.length > letters ? name.slice(0, letters - 1) + '…' : name;
        return svg('g', {class: 'consnap-pin', 'data-point': pin.id},
          line(x, PINS, x, BASE, ''),
          svg('circle', {cx: x, cy: PINS, r: 5}),
          letters > 4 && label && text(x + 9, PINS + 4, 'consnap-haloed', label)
        );
      });
    }

    cursor(point) {
      const x = point && this.near(point.at);
      return point && svg('g', {class: 'consnap-cursor'},
        line(x, TOP - 2, x, TIERS - 2, ''),
        svg('path', {d: ['M', x - 6, TOP - 9, 'h 12 l -6 9 z'].join(' ')})
      );
    }

    notice(history) {
      const words = history.protection.newest_at
        ? gettext('No points here. Zoom out, or choose All.')
        : gettext('No points yet. The first reads the whole server.');
      return text(LEFT + this.room / 2, (TOP + BASE) / 2, 'consnap-middle consnap-notice', words);
    }

    draw(history, view, chosen) {
      this.view = view;
      const bars = history.span.bars.filter(bar => this.shows(bar.from, bar.to));
      const highest = roundRate(Math.max(...bars.map(bar => bar.isWhole ? 0 : bar.rate), 1000));
      const hatching = {
        id: 'consnap-hatching', width: 7, height: 7,
        patternUnits: 'userSpaceOnUse', patternTransform: 'rotate(45)'
      };
      this.element.replaceChildren(
        svg('defs', {},
          svg('pattern', hatching, svg('rect', {width: 2, height: 7})),
          svg('clipPath', {id: 'consnap-window'},
            svg('rect', {x: LEFT, y: 0, width: this.room, height: HEIGHT}))
        ),
        svg('g', {}, this.axis(), this.scale(highest)),
        svg('g', {'clip-path': 'url(#consnap-window)'},
          this.tiers(history), this.gaps(history), this.bars(history, bars, highest),
          this.jumps(history), this.pins(history), this.cursor(chosen),
          !bars.length && this.notice(history)
        )
      );
    }
  }

  consnap.Chart = Chart;
})(horizon.consnap);
