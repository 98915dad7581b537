! The population of ten planar oscillators under u = a sin(w t), for AUTO-07p.
! States: x (1:10), y (11:20), and s = sin(w t), c = cos(w t) as the limit cycle of an appended
! oscillator, since AUTO needs an autonomous system. PAR(1) = w, PAR(2) = a, PAR(11) = period.

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer, intent(in) :: ndim, icp(*), ijac
  double precision, intent(in) :: u(ndim), par(*)
  double precision, intent(out) :: f(ndim)
  double precision, intent(inout) :: dfdu(ndim, ndim), dfdp(ndim, *)
  integer, parameter :: n = 10, is = 2*n + 1, ic = 2*n + 2
  double precision, parameter :: sigma = 0.1d0, coupling = 1.2d0/n
  double precision :: w, s, c, total, x, y, rho, excess, growth, turn, px, py
  integer :: j

  w = par(1)
  s = u(is)
  c = u(ic)
  total = sum(u(1:n))
  if (ijac > 0) dfdu = 0

  do j = 1, n
    x = u(j)
    y = u(n + j)
    rho = 0.4d0 - (j - 1)/30d0
    excess = x*x + y*y + 4 - 2*(j - 1)/9d0
    growth = -sigma*excess
    turn = 1 + rho*excess
    f(j) = growth*x - turn*y + coupling*(total - x) + par(2)*s
    f(n + j) = growth*y + turn*x
    if (ijac == 0) cycle
    px = 2*(-sigma*x - rho*y)
    py = 2*(-sigma*y + rho*x)
    dfdu(j, 1:n) = coupling
    dfdu(j, j) = growth + px*x
    dfdu(j, n + j) = -turn + px*y
    dfdu(j, is) = par(2)
    dfdu(n + j, j) = turn + py*x
    dfdu(n + j, n + j) = growth + py*y
  end do

  growth = 1 - s*s - c*c
  f(is) = growth*s + w*c
  f(ic) = growth*c - w*s
  if (ijac == 0) return
  dfdu(is, is) = growth - 2*s*s
  dfdu(is, ic) = w - 2*s*c
  dfdu(ic, is) = -w - 2*s*c
  dfdu(ic, ic) = growth - 2*c*c
  if (ijac == 1) return
  dfdp(:, 1:2) = 0
  dfdp(is, 1) = c
  dfdp(ic, 1) = -s
  dfdp(1:n, 2) = s
end subroutine func

! The exact orbit at a = 0 and w = 1, with t running from 0 to 1.
subroutine stpnt(ndim, u, par, t)
  implicit none
  integer, intent(in) :: ndim
  double precision, intent(inout) :: u(ndim), par(*)
  double precision, intent(in) :: t

  par(1) = 1
  par(2) = 0
  par(11) = 8*atan(1d0)
  u = 0
  u(ndim - 1) = sin(par(11)*t)
  u(ndim) = cos(par(11)*t)
end subroutine stpnt

! AUTO links against these four, and calls none of them for this problem.
subroutine bcnd
end subroutine bcnd

subroutine icnd
end subroutine icnd

subroutine fopt
end subroutine fopt

subroutine pvls
end subroutine pvls
