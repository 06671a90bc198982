/* Turns the mouse, fingers and keys on a chart into calls of its timeline. */
(function (consnap) {
  'use strict';

  const SLOP_PX = 4;
  const KEYS = {
    ArrowLeft: (timeline, isFar) => isFar ? timeline.leap(-1) : timeline.step(-1),
    ArrowRight: (timeline, isFar) => isFar ? timeline.leap(1) : timeline.step(1),
    PageUp: timeline => timeline.leap(-1),
    PageDown: timeline => timeline.leap(1),
    Home: timeline => timeline.choose(() => ({after: 0})),
    End: timeline => timeline.choose(() => ({at: 'now'})),
    '+': timeline => timeline.zoom(0.5),
    '=': timeline => timeline.zoom(0.5),
    '-': timeline => timeline.zoom(2),
    Enter: timeline => timeline.offerRestore()
  };

  consnap.attachGestures = function (element, chart, timeline) {
    let press = null;

    element.addEventListener('pointerdown', function (event) {
      if (event.button === 0) {
        const mark = event.target.closest('[data-point]');
        press = {x: event.clientX, isDrag: false, point: mark && mark.dataset.point};
        element.setPointerCapture(event.pointerId);
      }
    });

    element.addEventListener('pointermove', function (event) {
      if (press && (press.isDrag || Math.abs(event.clientX - press.x) > SLOP_PX)) {
        timeline.pan((press.x - event.clientX) / chart.room);
        Object.assign(press, {x: event.clientX, isDrag: true});
      }
      timeline.hover(press ? null : chart.instantAt(event.clientX));
    });

    element.addEventListener('pointerup', function (event) {
      if (press && !press.isDrag) {
        const id = press.point;
        if (id) {
          timeline.choose(() => ({id: id}));
        } else {
          timeline.chooseNear(chart.instantAt(event.clientX));
        }
      }
      press = null;
    });

    element.addEventListener('pointercancel', () => { press = null; });
    element.addEventListener('pointerleave', () => timeline.hover(null));
    element.addEventListener('dblclick', function (event) {
      timeline.zoom(0.25, chart.instantAt(event.clientX));
    });

    element.addEventListener('wheel', function (event) {
      // Some mice count in lines.
      const scale = event.deltaMode ? 30 : 1;
      event.preventDefault();
      timeline.hover(null);
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) {
        timeline.pan(event.deltaX * scale / chart.room);
      } else {
        timeline.zoom(2 ** (event.deltaY * scale / 150), chart.instantAt(event.clientX));
      }
    }, {passive: false});

    element.addEventListener('keydown', function (event) {
      if (event.key in KEYS && !event.ctrlKey && !event.metaKey && !event.altKey) {
        event.preventDefault();
        KEYS[event.key](timeline, event.shiftKey);
      }
    });
  };
})(horizon.consnap);
